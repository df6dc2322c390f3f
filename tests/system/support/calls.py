"""System calls that Python lacks, or offers only in pieces."""

import contextlib
import ctypes
import errno
import os

KEEP_SIZE, PUNCH_HOLE, COLLAPSE_RANGE, ZERO_RANGE = 0x01, 0x02, 0x08, 0x10
RENAME_NOREPLACE, RENAME_EXCHANGE, RENAME_WHITEOUT = 1, 2, 4

_AT_FDCWD = -100
_libc = ctypes.CDLL(None, use_errno=True)


def _check(result):
    if result != 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


@contextlib.contextmanager
def opened(path, flags=os.O_RDWR | os.O_CREAT):
    descriptor = os.open(path, flags, 0o644)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def fallocate(descriptor, mode, offset, length):
    _check(_libc.fallocate64(descriptor, mode, ctypes.c_int64(offset), ctypes.c_int64(length)))


def punch_hole(descriptor, offset, length):
    fallocate(descriptor, PUNCH_HOLE | KEEP_SIZE, offset, length)


def renameat2(old, new, flags):
    _check(_libc.renameat2(_AT_FDCWD, os.fsencode(old), _AT_FDCWD, os.fsencode(new), flags))


def fsync(path):
    with opened(path, os.O_RDONLY) as descriptor:
        os.fsync(descriptor)


def syncfs(path):
    with opened(path, os.O_RDONLY) as descriptor:
        _check(_libc.syncfs(descriptor))


def write_range(descriptor, offset, length):
    """Has the kernel send the range's dirty pages, and waits for that. Syncs nothing."""
    write_and_wait = 2 | 4
    start, size = ctypes.c_int64(offset), ctypes.c_int64(length)
    _check(_libc.sync_file_range(descriptor, start, size, write_and_wait))


def write_synced(path, data):
    with open(path, "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def copy_range(source, target, length, source_offset=0, target_offset=0):
    """copy_file_range() between descriptors, until `length` or the source's end."""
    done = 0
    while done < length and (
        step := os.copy_file_range(
            source, target, length - done, source_offset + done, target_offset + done
        )
    ):
        done += step
    return done


def data_ranges(descriptor):
    """The (start, end) of all that SEEK_DATA and SEEK_HOLE call data."""
    ranges, end = [], 0
    try:
        while True:
            start = os.lseek(descriptor, end, os.SEEK_DATA)
            end = os.lseek(descriptor, start, os.SEEK_HOLE)
            ranges.append((start, end))
    except OSError as error:
        if error.errno != errno.ENXIO:
            raise
    return ranges
