"""tests/fixtures/format-2 is as its release wrote it. If a test here fails, mend the program."""

import shutil

import pytest
from support.checks import pages_by
from support.needs import need_programs
from support.program import dictfs, dictfs_json, run
from support.released import FORMAT_2, assert_shows, recorded

METHODS = "raw fill lz4 zstd rle arith lzrun mask lzw bitsplit records zstd-x86 lzarith"
KINDS = "static first strided learned catenated adjacent similar"


@pytest.fixture
def sample(new_volume, folder):
    """A copy of the store, which was killed after an fsync."""
    need_programs("lsattr")
    return new_volume(store=shutil.copytree(FORMAT_2 / "store", folder / "store"), mount=False)


def assert_has_snapshots(volume):
    snapshots = dictfs_json("snapshot", "list", volume.target)["snapshots"]
    assert {snapshot["name"]: snapshot["uuid"] for snapshot in snapshots} == recorded("uuids")
    for name in recorded("uuids"):
        assert_shows(volume / ".snapshots" / name, name)


def assert_whole(volume):
    assert_shows(volume.path, "live")
    assert_has_snapshots(volume)


def test_the_store_reads_whole_and_can_be_worked_on(sample):
    sample.fsck()
    assert_whole(sample.mount("ro"))
    # Kernels before 6.6 do not ask a FUSE server for it.
    born = run("stat", "--format=%.9W", sample / "original").stdout.strip()
    assert born in (recorded("born"), "0.000000000")
    sample.remount("")
    sample.recompress()
    sample.remount()
    assert_whole(sample)
    sample.fsck()


def test_the_store_holds_every_method_and_kind_of_dictionary(sample):
    stats = sample.stats()
    assert pages_by(stats, "methods").keys() == set(METHODS.split())
    assert pages_by(stats, "dictionaries").keys() == set(KINDS.split())


def test_the_stores_log_and_parity_still_heal_it(sample):
    (sample.store / "metadata.mdb").unlink()
    largest = max(sample.store.glob("*.seg"), key=lambda path: path.stat().st_size)
    with open(largest, "r+b") as segment:
        segment.write(bytes(60_000))
    dictfs("fsck", "--repair", sample.store, status=1)
    assert_whole(sample.mount())
    sample.fsck()


def test_the_image_reads_whole(new_volume):
    dictfs("fsck", FORMAT_2 / "image")
    assert_shows(new_volume(store=FORMAT_2 / "image").path, "second")


def test_the_full_and_the_incremental_stream_are_received_whole(volume):
    for name in "first", "second":
        with open(FORMAT_2 / f"{name}.stream", "rb") as stream:
            dictfs("receive", volume.path, stdin=stream)
        assert_shows(volume.path, name)
    assert_has_snapshots(volume)
    volume.fsck()
