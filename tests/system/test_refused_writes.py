"""Once its writer has closed it, a file whose write failed shows what the store has."""

import contextlib
import errno
import os

import pytest
from support import calls, samples
from support.checks import assert_content, fails_with
from support.host import MIB, PAGE, wait_until
from support.program import run

DISK_BYTES = 48 * MIB
OLD = samples.text(MIB + 100)


@pytest.fixture
def disk(new_disk):
    return new_disk(DISK_BYTES)


@pytest.fixture
def cramped(disk, new_volume):
    """Holds OLD under the names "near/file" and "far/link"."""
    volume = new_volume(store=disk.path / "store")
    for name in ("near", "far"):
        (volume / name).mkdir()
    calls.write_synced(volume / "near/file", OLD)
    os.link(volume / "near/file", volume / "far/link")
    return volume


def write_too_much(path, flags=os.O_APPEND):
    """One write(), which the kernel takes whole. The failure comes later."""
    data = samples.noise(DISK_BYTES + 8 * MIB)
    with fails_with(errno.ENOSPC), calls.opened(path, os.O_WRONLY | flags) as file:
        assert os.write(file, data) == len(data)
    return data


def stored_content(volume):
    volume.fsck()
    return (volume.mount() / "near/file").read_bytes()


@pytest.mark.parametrize("first_call", ["stat", "open", "listing"])
@pytest.mark.parametrize("with_reader", [False, True], ids=["alone", "with a reader"])
def test_a_file_that_did_not_fit_is_short_under_each_name(cramped, first_call, with_reader):
    names = [cramped / "far/link", cramped / "near/file"]
    with open(names[0], "rb") if with_reader else contextlib.nullcontext() as reader:
        data = write_too_much(names[1])
        if first_call == "open":
            with calls.opened(names[0], os.O_RDONLY) as file:
                size = os.lseek(file, 0, os.SEEK_END)
        elif first_call == "listing":
            size = next(entry.stat().st_size for entry in list(os.scandir(cramped / "far")))
        else:
            size = names[0].stat().st_size
        seen = [name.read_bytes() for name in names] + ([reader.read()] if reader else [])
    stored = stored_content(cramped)
    assert size == len(stored) < len(OLD + data)
    assert all(content == stored for content in seen)


def test_a_reader_that_cannot_be_told_the_size_gets_an_error(cramped):
    reader = os.open(cramped / "far/link", os.O_RDONLY)
    # The mount's process no longer has a path to its own files.
    moved = cramped.path.parent.rename(cramped.path.parent.with_name("moved"))
    try:
        data = write_too_much(moved / "mount/near/file")
        seen = (moved / "mount/far/link").read_bytes()
        with fails_with(errno.EIO):
            os.pread(reader, PAGE, len(data))
    finally:
        os.closerange(reader, reader + 1)
        moved.rename(cramped.path.parent)
    assert seen == stored_content(cramped)


@pytest.mark.parametrize("with_reader", [False, True], ids=["alone", "with a reader"])
def test_the_size_alone_is_right_after_an_io_error(disk, cramped, with_reader):
    link = cramped / "far/link"
    with open(link, "rb") if with_reader else contextlib.nullcontext():
        file = os.open(cramped / "near/file", os.O_WRONLY)
        disk.cut_off()
        with fails_with(errno.EIO, errno.EROFS):
            calls.write_synced(cramped / "other", OLD)
        os.pwrite(file, b"lost", len(OLD) + PAGE)
        with fails_with(errno.EIO):
            os.close(file)
        wait_until(lambda: run("stat", "-c%s", link).stdout == f"{len(OLD)}\n", "the size")


def test_a_failed_overwrite_shows_what_was_stored_also_to_an_open_reader(cramped):
    size = 2 * DISK_BYTES
    os.truncate(cramped / "near/file", size)
    with calls.opened(cramped / "far/link", os.O_RDONLY) as reader:
        data = write_too_much(cramped / "near/file", flags=0)
        wait_until(lambda: os.pread(reader, len(data), 0) != data, "the pages to be dropped")
        seen = [(cramped / "near/file").read_bytes(), os.pread(reader, size, 0)]
    stored = stored_content(cramped)
    assert all(content == stored for content in seen)


def test_the_file_can_be_written_again_at_once(cramped):
    write_too_much(cramped / "near/file")
    with calls.opened(cramped / "near/file") as file:
        os.ftruncate(file, 0)
        cramped.compact()
        os.write(file, OLD)
    cramped.fsck()
    assert_content(cramped.mount() / "far/link", OLD)


def fill_host(disk):
    with calls.opened(disk.path / "other") as file, fails_with(errno.ENOSPC):
        while True:
            calls.fallocate(file, 0, os.fstat(file).st_size, 16 * PAGE)


@pytest.mark.parametrize("goes_on", [False, True], ids=["gives up", "goes on"])
def test_pages_behind_a_refused_one_are_stored_only_if_the_writer_goes_on(disk, cramped, goes_on):
    data = samples.noise(DISK_BYTES // 2)
    fill_host(disk)
    file = os.open(cramped / "near/file", os.O_WRONLY)
    os.pwrite(file, b"end", len(data) + MIB)
    os.pwrite(file, data, 0)
    with fails_with(errno.ENOSPC):
        calls.write_range(file, 0, len(data))
    (disk.path / "other").unlink()
    if goes_on:
        with fails_with(errno.ENOSPC):
            os.pwrite(file, b"END", len(data) + MIB)
        os.pwrite(file, b"END", len(data) + MIB)
    with contextlib.suppress(OSError):
        os.close(file)
    stored = stored_content(cramped)
    assert stored.endswith(b"END") if goes_on else len(stored) < len(data)
