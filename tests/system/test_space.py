"""A full disk loses nothing and can be emptied again, and freed space comes back."""

import errno
import os
import random
import shutil

import pytest
from support import calls, samples
from support.checks import assert_content, fails_with
from support.host import KIB, MIB, PAGE, wait_until
from support.program import run
from support.trees import assert_same_tree, describe, make_tree

DISK_BYTES = 48 * MIB


def fill_with_files(folder, size):
    """Returns the files that were accepted, each with its seed."""
    folder.mkdir()
    accepted = {}
    with fails_with(errno.ENOSPC):
        for seed in range(2 * DISK_BYTES // size):
            (folder / str(seed)).write_bytes(samples.noise(size, seed))
            accepted[folder / str(seed)] = seed
    return accepted


def fill_host(disk):
    with calls.opened(disk.path / "other") as file:
        for step in (MIB, PAGE):
            with fails_with(errno.ENOSPC):
                while True:
                    calls.fallocate(file, 0, os.fstat(file).st_size, step)
    assert disk.free_bytes() < 64 * KIB


@pytest.fixture
def disk(new_disk):
    return new_disk(DISK_BYTES)


@pytest.fixture
def cramped(disk, new_volume):
    return new_volume(store=disk.path / "store")


def assert_writing_resumes(volume, size):
    data = samples.noise(size, "resumed")
    calls.write_synced(volume / "resumed", data)
    volume.fsck()
    assert_content(volume.mount() / "resumed", data)


@pytest.mark.parametrize("size", [MIB, 10_000], ids=["large files", "small files"])
def test_a_disk_filled_through_the_mount_keeps_what_it_accepted(cramped, size):
    accepted = fill_with_files(cramped / "files", size)
    assert len(accepted) * size > DISK_BYTES / 2
    cramped.compact()
    cramped.fsck()
    cramped.mount()
    for path, seed in accepted.items():
        assert_content(path, samples.noise(size, seed))
    shutil.rmtree(cramped / "files")
    assert_writing_resumes(cramped, DISK_BYTES // 2)


def test_removing_scattered_files_from_a_full_disk_makes_room(cramped):
    accepted = fill_with_files(cramped / "files", 100 * KIB)
    for path in list(accepted)[::2]:
        path.unlink()
        del accepted[path]
    assert_writing_resumes(cramped, DISK_BYTES // 5)
    for path, seed in accepted.items():
        assert_content(path, samples.noise(100 * KIB, seed))


@pytest.mark.parametrize("command", ['cat /dev/urandom >"$0"', 'dd if=/dev/urandom of="$0" bs=1M'])
def test_an_endless_writer_is_stopped(cramped, command):
    # The limit, far beyond the disk and the kernel's cache for it, ends a writer that is not.
    script = f"ulimit -f {2048 * MIB // 512}; {command}"
    assert "No space left" in run("sh", "-c", script, cramped / "endless", status=1).stderr
    (cramped / "endless").unlink()
    assert_writing_resumes(cramped, DISK_BYTES // 2)


@pytest.mark.parametrize("when", ["mounted", "unmounted", "crashed"])
def test_a_disk_filled_by_another_file_can_be_read_and_emptied(disk, cramped, when):
    expected = describe(make_tree(cramped / "tree"))
    calls.write_synced(cramped / "ballast", samples.noise(16 * MIB))
    if when != "mounted":
        cramped.unmount() if when == "unmounted" else cramped.kill()
    fill_host(disk)
    if when != "mounted":
        cramped.mount()
    with fails_with(errno.ENOSPC):
        calls.write_synced(cramped / "refused", samples.noise(32 * MIB))
    assert_same_tree(expected, cramped / "tree")
    (cramped / "refused").unlink(missing_ok=True)
    (cramped / "ballast").unlink()
    cramped.compact()
    assert_writing_resumes(cramped, 4 * MIB)
    assert_same_tree(expected, cramped / "tree")


def test_writes_accepted_before_another_file_filled_the_disk_are_kept(disk, cramped):
    data = samples.noise(3 * MIB)
    (cramped / "accepted").write_bytes(data)
    fill_host(disk)
    cramped.fsck()
    assert_content(cramped.mount() / "accepted", data)
    (disk.path / "other").unlink()
    assert_writing_resumes(cramped, 16 * MIB)


def test_space_comes_back_after_random_overwrites(volume, new_volume):
    size, generator = 12 * MIB, random.Random(1)
    data = bytearray(samples.noise(size))
    calls.write_synced(volume / "file", data)
    with calls.opened(volume / "file") as file:
        for _ in range(10 * 4):
            for offset in generator.sample(range(0, size, PAGE), size // PAGE // 4):
                data[offset:offset + PAGE] = generator.randbytes(PAGE)
                os.pwrite(file, data[offset:offset + PAGE], offset)
            os.fsync(file)
    fresh = new_volume()
    (fresh / "file").write_bytes(data)
    fresh.unmount()
    fresh_bytes = fresh.disk_usage()

    wait_until(lambda: volume.disk_usage() < 1.3 * fresh_bytes, "compaction by itself")
    volume.fsck()
    volume.compact()
    assert volume.disk_usage() < 1.05 * fresh_bytes
    assert_content(volume.mount() / "file", data)


@pytest.mark.parametrize("mounted", [True, False], ids=["mounted", "unmounted"])
def test_deleting_everything_leaves_almost_nothing(new_volume, mounted):
    volume = new_volume("dedup")
    make_tree(volume / "all", files=100)
    (volume / "all/large").write_bytes(samples.noise(8 * MIB))
    for number in range(2000):
        (volume / f"all/{number:0200}").write_bytes(samples.noise(50, number))
    volume.remount()
    shutil.rmtree(volume / "all")
    if not mounted:
        volume.unmount()
    volume.compact()
    assert volume.disk_usage() < 2_000_000
    volume.fsck()
