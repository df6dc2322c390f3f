"""Archive mode, and recompression in the background."""

import os
import time

import pytest
from support import samples
from support.checks import assert_content, pages_by, wait_idly_until
from support.host import MIB, wait_until
from support.program import dictfs


def method_pages(volume, name, method):
    return pages_by(volume.stats(name), "methods").get(method, 0)


def segment_bytes(volume):
    stats = volume.stats()
    return stats["data_bytes"] + stats["reclaimable_bytes"]


def test_archive_mode_by_option_attribute_and_command(new_volume):
    volume = new_volume("mode=archive")
    files = {name: samples.json_lines(MIB // 4, seed) for seed, name in enumerate("abc")}
    (volume / "a").write_bytes(files["a"])
    volume.remount("mode=default")
    (volume / "b").touch()
    os.setxattr(volume / "b", "user.dictfs.mode", b"archive")
    (volume / "b").write_bytes(files["b"])
    (volume / "c").write_bytes(files["c"])
    assert [method_pages(volume, name, "lzarith") for name in files] == [64, 64, 0]
    volume.recompress("archive")
    assert method_pages(volume, "c", "lzarith") == 64
    volume.fsck()
    volume.mount()
    for name, data in files.items():
        assert_content(volume / name, data)


@pytest.mark.time_limit(240)
def test_background_waits_for_an_idle_mount_and_makes_the_store_small(new_volume):
    # The work has a low priority, so on a busy machine a slower mode would take minutes.
    volume = new_volume("mode=fast,background=default")
    data = samples.json_lines(3 * MIB)
    (volume / "file").write_bytes(data)
    (volume / "stays fast").touch()
    os.setxattr(volume / "stays fast", "user.dictfs.mode", b"fast")
    (volume / "stays fast").write_bytes(samples.text(MIB // 16))
    volume.flush()
    before = (volume / "file").stat()
    as_written = volume.stats()["data_bytes"]
    os.utime(volume.path)
    start = last_use = time.monotonic()
    longest_gap = 0
    dictfs("config", volume.path, "-o", "background_after=1")
    while last_use < start + 3.5:
        os.utime(volume.path)
        longest_gap = max(longest_gap, time.monotonic() - last_use)
        last_use = time.monotonic()
        time.sleep(0.05)
    has_waited = method_pages(volume, "file", "zstd") == 0
    # A stalled machine makes the mount idle after all.
    assert has_waited or max(longest_gap, time.monotonic() - last_use) > 1
    wait_idly_until(lambda: method_pages(volume, "file", "lz4") == 0, "recompression")
    wait_until(lambda: segment_bytes(volume) < as_written, "compaction")
    assert method_pages(volume, "stays fast", "lz4") == 16
    volume.fsck()
    volume.mount("")
    assert (volume / "file").stat().st_ctime_ns == before.st_ctime_ns
    assert_content(volume / "file", data)


@pytest.mark.time_limit(240)
def test_background_can_be_turned_on_later_and_takes_what_earlier_mounts_wrote(new_volume):
    volume = new_volume("mode=fast")
    data = samples.text(MIB // 32)
    (volume / "file").write_bytes(data)
    volume.remount()
    dictfs("config", volume.path, "-o", "background=archive,background_after=1")
    wait_idly_until(lambda: method_pages(volume, "file", "lzarith") == 8, "recompression")
    volume.remount()
    assert_content(volume / "file", data)
