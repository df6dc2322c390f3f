"""Holes, allocation, and how sizes are reported."""

import errno
import mmap
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import calls, samples
from support.checks import assert_content, fails_with
from support.host import KIB, MIB, PAGE, TIB, disk_usage
from support.program import run


@pytest.mark.parametrize("settled", [False, True], ids=["dirty", "stored"])
@pytest.mark.parametrize("mode", [calls.PUNCH_HOLE, calls.ZERO_RANGE], ids=["punch", "zero"])
def test_a_cleared_range_reads_as_zeros_on_the_same_descriptor(volume, mode, settled):
    expected = bytearray(samples.mixed(MIB + 123))
    with calls.opened(volume / "file") as file:
        os.write(file, expected)
        if settled:
            os.fsync(file)
        for start, end in [(10, 20), (PAGE, 3 * PAGE), (20_000, 700_001), (MIB - 5, MIB + 123)]:
            calls.fallocate(file, mode | calls.KEEP_SIZE, start, end - start)
            expected[start:end] = bytes(end - start)
            assert os.pread(file, 2 * MIB, 0) == expected
    volume.remount()
    assert_content(volume / "file", expected)
    volume.fsck()


def test_fallocate_grows_a_file_unless_told_to_keep_its_size(volume):
    with calls.opened(volume / "file") as file:
        os.write(file, b"kept")
        with fails_with(errno.EOPNOTSUPP):
            calls.fallocate(file, calls.COLLAPSE_RANGE, 0, PAGE)
        calls.fallocate(file, 0, 0, 10_000)
        calls.fallocate(file, 0, 0, 2)
        calls.fallocate(file, calls.KEEP_SIZE, 0, MIB)
    volume.remount()
    assert_content(volume / "file", b"kept".ljust(10_000, b"\0"))


def test_bytes_cut_off_do_not_return_when_the_file_grows(volume):
    data = samples.text(3 * PAGE)
    calls.write_synced(volume / "file", data)
    os.truncate(volume / "file", PAGE + 7)
    os.truncate(volume / "file", len(data))
    volume.remount()
    assert_content(volume / "file", data[: PAGE + 7].ljust(len(data), b"\0"))


def test_seeking_finds_the_data_of_a_sparse_terabyte(volume):
    ranges = [(PAGE, 3 * PAGE), (MIB, 2 * MIB), (TIB - 2 * PAGE, TIB - PAGE)]
    with calls.opened(volume / "file") as file:
        os.ftruncate(file, TIB)
        os.pwrite(file, bytes(MIB), 8 * MIB)
        for start, end in ranges:
            os.pwrite(file, samples.text(end - start), start)
    volume.remount()
    with calls.opened(volume / "file", os.O_RDONLY) as file:
        assert calls.data_ranges(file) == ranges
        assert os.lseek(file, TIB - 1, os.SEEK_HOLE) == TIB - 1
        for whence in (os.SEEK_DATA, os.SEEK_HOLE):
            with fails_with(errno.ENXIO):
                os.lseek(file, TIB, whence)
    assert disk_usage(volume / "file") < MIB


@pytest.mark.parametrize("through", ["write", "mapping"])
def test_seeking_never_calls_a_dirty_page_a_hole(volume, through):
    offsets = [5 * PAGE, MIB + 1, 4 * MIB - 4]
    path = volume / "file"
    with calls.opened(path) as writer, calls.opened(path, os.O_RDONLY) as reader:
        os.ftruncate(writer, 4 * MIB)
        with mmap.mmap(writer, 0) as mapping:
            for offset in offsets:
                if through == "write":
                    os.pwrite(writer, b"data", offset)
                else:
                    mapping[offset:offset + 4] = b"data"
                assert any(start <= offset < end for start, end in calls.data_ranges(reader))


def test_seeking_sees_dirty_pages_beyond_the_stored_end(volume):
    with calls.opened(volume / "file") as file:
        os.pwrite(file, b"first", 0)
        assert calls.data_ranges(file) == [(0, 5)]
        os.pwrite(file, b"last", MIB)
        start, end = calls.data_ranges(file)[-1]
        assert start <= MIB and end == MIB + 4


@pytest.mark.parametrize(
    "script",
    [
        'cp "$0/file" "$1"',
        'cp "$0/file" "$0/copy"; cat "$0/copy" >"$1"',
        'tar cS -C "$0" file | tar xO >"$1"',
    ],
    ids=["cp out", "cp within", "tar"],
)
def test_a_copy_of_a_file_that_is_still_open_is_whole(volume, folder, script):
    data = samples.text(100 * KIB)
    with calls.opened(volume / "file") as file:
        os.pwrite(file, data, 0)
        os.pwrite(file, data, MIB)
        # A child that closed the descriptor would send the dirty pages on.
        os.set_inheritable(file, True)
        run("sh", "-ec", script, volume.path, folder / "copy", close_fds=False)
    assert_content(folder / "copy", data.ljust(MIB, b"\0") + data)


@pytest.mark.parametrize("data", [b"x", b"x" * MIB], ids=["one byte", "one repeated byte"])
def test_a_file_with_data_never_has_zero_blocks(volume, data):
    with calls.opened(volume / "file") as file:
        os.write(file, data)
        assert os.fstat(file).st_blocks > 0
    assert (volume / "file").stat().st_blocks > 0
    volume.remount()
    assert (volume / "file").stat().st_blocks > 0


def test_du_shows_stored_size_and_apparent_size_the_logical(volume):
    calls.write_synced(volume / "json", samples.json_lines(2 * MIB))
    calls.write_synced(volume / "noise", samples.noise(2 * MIB))
    for _ in ("as written", "after a remount"):
        assert MIB // 10 < disk_usage(volume / "json") < MIB
        assert 2 * MIB <= disk_usage(volume / "noise") < 2.05 * MIB
        assert run("du", "--bytes", volume / "json").stdout.split()[0] == str(2 * MIB)
        volume.remount()


def test_df_shows_the_stores_use_and_the_hosts_free_space(new_disk, new_volume):
    disk = new_disk(128 * MIB)
    volume = new_volume(store=disk.path / "store")
    calls.write_synced(volume / "noise", samples.noise(8 * MIB))
    calls.write_synced(volume / "same", b"x" * 8 * MIB)
    volume.remount()
    status = os.statvfs(volume.path)
    assert 8 * MIB <= (status.f_blocks - status.f_bfree) * status.f_frsize < 10 * MIB
    assert status.f_bavail * status.f_frsize == pytest.approx(disk.free_bytes(), abs=4 * MIB)
    assert status.f_namemax == 255


def test_more_seekers_than_the_server_has_threads_all_find_their_unwritten_data(volume):
    seekers = 48
    together = threading.Barrier(seekers)

    def seek(number):
        with calls.opened(volume / str(number)) as file:
            os.pwrite(file, b"x" * 64 * PAGE, MIB)
            together.wait()
            return os.lseek(file, 0, os.SEEK_DATA)

    with ThreadPoolExecutor(seekers) as pool:
        assert list(pool.map(seek, range(seekers))) == [MIB] * seekers
