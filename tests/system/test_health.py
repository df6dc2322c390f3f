"""scrub, status and config, and the options parity and max_size."""

import os
import re
import shutil

import pytest
from support import calls, samples
from support.checks import assert_content
from support.host import KIB, MIB, wait_until
from support.program import ROOT, dictfs, dictfs_json

CONTENT = samples.noise(3 * MIB, 1)


@pytest.fixture
def filled(volume):
    (volume / "file").write_bytes(CONTENT)
    volume.remount()
    return volume


def wipe(path, offset, length):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(bytes(length))


def test_a_read_heals_and_status_counts_it_across_mounts(filled):
    segment = filled.store / "00000001.seg"
    sound = segment.read_bytes()
    wipe(segment, MIB + 5, 64 * KIB)
    assert_content(filled / "file", CONTENT)
    wait_until(lambda: segment.read_bytes() == sound, "the healing")
    filled.remount()
    status = dictfs_json("status", filled.path)
    assert status["healthy"] and status["in_use"] and status["last_scrub"] is None
    assert status["healed"] == {"files": 1, "blocks": 17}
    assert not any(status["errors"].values())


@pytest.mark.parametrize("mounted", [True, False])
@pytest.mark.parametrize("name", ["00000001.seg", "00000001.meta", "metadata.mdb", "format"])
def test_scrub_heals_each_kind_of_file(filled, name, mounted):
    if not mounted:
        filled.unmount()
    name = min(filled.store.glob("*.meta")).name if name.endswith(".meta") else name
    wipe(filled.store / name, 8 * KIB if name == "metadata.mdb" else 0, 24 * KIB)
    report = dictfs_json("scrub", filled.target, status=1)
    assert report["repaired"] and all(problem["healed"] for problem in report["problems"])
    assert dictfs_json("scrub", filled.target)["clean"]
    assert dictfs_json("status", filled.target)["last_scrub"]["checked_bytes"] > len(CONTENT)
    filled.fsck()
    assert_content(filled.mount() / "file", CONTENT)


def test_damage_beyond_parity_is_listed_and_unhealthy_until_the_file_is_replaced(filled):
    wipe(filled.store / "00000001.seg", MIB, 512 * KIB)
    with pytest.raises(OSError):
        (filled / "file").read_bytes()
    assert dictfs_json("status", filled.path, status=1)["errors"]["read"] > 0
    lost = [p for p in dictfs_json("scrub", filled.path, status=4)["problems"] if p["loss"]]
    assert [problem["path"] for problem in lost] == ["/file"]
    filled.unmount()
    checked = dictfs_json("fsck", filled.store, status=4)["problems"]
    assert [p["lost_ranges"] for p in checked if p["loss"]] == [lost[0]["lost_ranges"]]
    assert "dictfs scrub" in dictfs("status", filled.store, status=1).stdout

    (filled.mount() / "file").unlink()
    (filled / "file").write_bytes(CONTENT)
    assert dictfs("scrub", filled.path, status=None).returncode in (0, 1)
    assert dictfs_json("status", filled.path)["errors"]["read"] > 0
    filled.fsck()


def test_status_of_a_store_that_does_not_open_names_the_repair(filled):
    filled.unmount()
    (filled.store / "metadata.mdb").unlink()
    assert "fsck --repair" in dictfs("status", filled.store, status=1).stdout
    assert "} 0\n" in dictfs("status", filled.store, "--prometheus", status=1).stdout


def test_scrub_of_a_read_only_mount_changes_nothing(filled):
    filled.remount("ro")
    wipe(filled.store / "00000001.seg", MIB, 4 * KIB)
    before = {path: path.read_bytes() for path in filled.store.iterdir() if path.is_file()}
    assert not dictfs_json("scrub", filled.path, status=4)["repaired"]
    assert "backup" not in dictfs("scrub", filled.path, status=4).stdout
    assert all(path.read_bytes() == content for path, content in before.items())


def test_scrub_and_status_take_an_image(folder):
    image = folder / "image"
    (folder / "tree").mkdir()
    (folder / "tree/file").write_bytes(CONTENT[:256 * KIB])
    dictfs("pack", folder / "tree", image)
    assert dictfs_json("scrub", image)["clean"]
    wipe(image, 128 * KIB, 100)
    said = dictfs("scrub", image, status=4).stdout
    assert "/file" in said and "dictfs extract" in said
    os.truncate(image, 128 * KIB)
    assert "does not open" in dictfs("status", image, status=1).stdout


def test_scrub_gives_parity_to_a_store_of_format_1(folder):
    store = shutil.copytree(ROOT / "tests/fixtures/format-1", folder / "store")
    dictfs("extract", store, folder / "before", "original")
    assert dictfs_json("scrub", store)["segments_given_parity"] > 0
    for segment in store.glob("*.seg"):
        wipe(segment, 0, 64 * KIB)
    dictfs("scrub", store, status=1)
    dictfs("fsck", store)
    dictfs("extract", store, folder / "after", "original")
    assert (folder / "after/original").read_bytes() == (folder / "before/original").read_bytes()


def test_metrics_keep_a_store_name_as_text(folder):
    store = folder / 'a"} 1\nb\\'
    dictfs("init", store)
    lines = dictfs("status", store, "--prometheus").stdout.splitlines()
    samples_ = [line for line in lines if not line.startswith("#")]
    label = re.escape(f'{{store="{folder}/a\\"}} 1\\nb\\\\"}}')
    assert len(samples_) > 10
    assert all(re.fullmatch(rf"dictfs_\w+{label} \d+", line) for line in samples_)


def test_config_changes_a_live_mount_and_says_what_has_to_wait(volume):
    reply = dictfs_json("config", volume.path, "-o", "mode=off,cache=8M,noexec")
    assert reply["options"]["mode"] == "off" and reply["at_next_mount"] == {"cache": "8M"}
    (volume / "text").write_bytes(samples.text(MIB))
    volume.flush()
    assert (volume / "text").stat().st_blocks * 512 >= MIB
    volume.kill()
    assert dictfs_json("config", volume.store, "-o", "mode=max")["saved"] == (
        "cache=8M,noexec,mode=max"
    )
    options = dictfs_json("config", volume.mount().path, "--unset", "mode")["options"]
    assert (options["mode"], options["cache"]) == ("default", "8M")
    assert os.statvfs(volume.path).f_flag & os.ST_NOEXEC


@pytest.mark.parametrize("options", ["mode=best", "parity=51", "max_size=20", "ro", "mdoe=max"])
def test_config_refuses_a_bad_option_and_saves_none(folder, options):
    dictfs("init", folder / "store", "-o", "mode=fast")
    dictfs("config", folder / "store", "-o", "dedup," + options, status=2)
    assert dictfs_json("config", folder / "store")["saved"] == "mode=fast"


def write_until_refused(volume, numbers):
    accepted = []
    try:
        for number in numbers:
            (volume / str(number)).write_bytes(samples.noise(100 * KIB, number))
            accepted.append(number)
    except OSError as error:
        assert error.strerror == "No space left on device"
    return accepted


@pytest.mark.parametrize("cap", [8 * MIB, 64 * MIB])
def test_max_size_is_a_full_disk_that_can_be_emptied_and_raised(new_volume, cap):
    volume = new_volume(mount=False)
    dictfs("init", volume.store, "-o", f"max_size={cap}")
    assert shutil.disk_usage(volume.mount().path).total == cap
    accepted = write_until_refused(volume, range(10_000))
    assert cap * 0.4 < len(accepted) * 100 * KIB and volume.disk_usage() <= cap
    assert not dictfs_json("status", volume.path, status=1)["healthy"]
    volume.remount()
    for number in accepted[::2]:
        (volume / str(number)).unlink()
    volume.compact()
    more = write_until_refused(volume, range(20_000, 30_000))
    assert len(more) > len(accepted) // 4 and volume.disk_usage() <= cap
    dictfs("config", volume.path, "-o", f"max_size={2 * cap}")
    assert len(write_until_refused(volume, range(30_000, 30_020))) == 20
    volume.fsck()
    volume.mount()
    for number in [*accepted[1::2], *more]:
        assert_content(volume / str(number), samples.noise(100 * KIB, number))


def test_a_cap_that_is_too_small_for_the_mounts_segments_waits_for_the_next_mount(volume):
    assert dictfs_json("config", volume.path, "-o", "max_size=1G")["at_next_mount"] == {}
    assert dictfs_json("config", volume.path, "-o", "max_size=8M")["at_next_mount"] == {
        "max_size": "8M"
    }
    assert shutil.disk_usage(volume.path).total == 1024 * MIB
    volume.remount()
    assert shutil.disk_usage(volume.path).total == 8 * MIB


def test_a_store_above_its_max_size_takes_nothing_and_can_shrink(volume):
    write_until_refused(volume, range(300))
    calls.fsync(volume.path)
    assert "more than" in dictfs("config", volume.path, "-o", "max_size=24M", status=1).stderr
    volume.remount("max_size=24M")
    assert write_until_refused(volume, [1000]) == []
    for number in set(range(300)) - set(range(0, 300, 10)):
        (volume / str(number)).unlink()
    volume.compact()
    assert write_until_refused(volume, [1000]) == [1000]
    assert volume.disk_usage() <= 24 * MIB
