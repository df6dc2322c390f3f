"""System calls that Python lacks, or offers only in pieces."""

import contextlib
import ctypes
import errno
import fcntl
import mmap
import os
import struct

KEEP_SIZE, PUNCH_HOLE, COLLAPSE_RANGE, ZERO_RANGE = 0x01, 0x02, 0x08, 0x10
RENAME_NOREPLACE, RENAME_EXCHANGE, RENAME_WHITEOUT = 1, 2, 4
IMMUTABLE = 0x10

_AT_FDCWD = -100
_FS_IOC_SETFLAGS = 0x40086602
_AIO_CALLS = {"x86_64": (206, 207, 209, 208), "aarch64": (0, 1, 2, 4)}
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


def handle_of(path):
    handle = ctypes.create_string_buffer(b"\x80", 136)
    mount_id = ctypes.byref(ctypes.c_int())
    _check(_libc.name_to_handle_at(_AT_FDCWD, os.fsencode(path), handle, mount_id, 0))
    return handle.raw


@contextlib.contextmanager
def opened_by_handle(mount_point, handle):
    with opened(mount_point, os.O_RDONLY) as root:
        descriptor = _libc.open_by_handle_at(root, handle, os.O_RDONLY)
        _check(min(descriptor, 0))
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def link_descriptor(descriptor, path):
    follow = 0x400
    source = f"/proc/self/fd/{descriptor}".encode()
    _check(_libc.linkat(_AT_FDCWD, source, _AT_FDCWD, os.fsencode(path), follow))


def set_flags(descriptor, flags):
    fcntl.ioctl(descriptor, _FS_IOC_SETFLAGS, struct.pack("I4x", flags))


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


def write_asynchronously(path, data):
    """One direct write through the kernel's AIO, for which glibc has no functions."""
    setup, destroy, submit, get_events = _AIO_CALLS[os.uname().machine]
    context, one, write = ctypes.c_ulong(), ctypes.c_long(1), 1
    _check(_libc.syscall(setup, 1, ctypes.byref(context)))
    with opened(path, os.O_WRONLY | os.O_DIRECT) as file, mmap.mmap(-1, len(data)) as aligned:
        aligned.write(data)
        address = ctypes.addressof(ctypes.c_char.from_buffer(aligned))
        request = struct.pack("16xHxxIQQ24x", write, file, address, len(data))
        event = ctypes.create_string_buffer(32)
        _check(_libc.syscall(submit, context, one, ctypes.byref(ctypes.c_char_p(request))) - 1)
        _check(_libc.syscall(get_events, context, one, one, event, None) - 1)
    _libc.syscall(destroy, context)
    assert struct.unpack("16xq8x", event) == (len(data),)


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
