"""chattr and lsattr, and what the flags forbid."""

import errno
import fcntl
import os
import struct

import pytest
from support import calls, samples
from support.checks import assert_content, fails_with
from support.host import MIB, PAGE
from support.needs import need_programs, need_root
from support.program import dictfs, run

FS_IOC_FSGETXATTR, FS_IOC_FSSETXATTR, FS_XFLAG_NODUMP = 0x801C581F, 0x401C5820, 0x80
OLD = b"old\0\0\0\0"


@pytest.fixture(autouse=True)
def tools():
    need_root()
    need_programs("chattr", "lsattr")


@pytest.fixture
def file(volume):
    (volume / "file").write_bytes(OLD)
    return volume / "file"


def flags_of(path):
    return run("lsattr", "-d", path).stdout.split()[0].replace("-", "")


def test_flags_are_kept_inherited_and_in_snapshots(volume, file):
    (volume / "folder").mkdir()
    run("chattr", "+ad", volume / "folder")
    run("chattr", "+i", file)
    (volume / "folder/inner").touch()
    assert "not supported" in run("chattr", "+c", volume / "folder", status=1).stderr
    volume.snapshot("create", "one")
    run("chattr", "-i", file)
    volume.fsck()
    volume.mount()
    names = ("file", "folder", "folder/inner", ".snapshots/one/file")
    assert [flags_of(volume / name) for name in names] == ["", "ad", "d", "i"]
    assert "Read-only" in run("chattr", "-i", volume / names[-1], status=1).stderr
    file.unlink()


def test_the_ioctls_of_xfs_set_the_same_flags(file):
    with calls.opened(file, os.O_RDONLY) as descriptor:
        form = struct.pack("I24x", FS_XFLAG_NODUMP)
        fcntl.ioctl(descriptor, FS_IOC_FSSETXATTR, form)
        assert fcntl.ioctl(descriptor, FS_IOC_FSGETXATTR, bytes(28)) == form
        with fails_with(errno.EOPNOTSUPP):
            fcntl.ioctl(descriptor, FS_IOC_FSSETXATTR, struct.pack("12xI12x", 7))
        assert not os.isatty(descriptor)
    assert flags_of(file) == "d"


@pytest.mark.parametrize("flag", ["i", "a"])
def test_a_protected_file_refuses_changes(volume, file, flag):
    (volume / "other").touch()
    os.setxattr(file, "user.kept", b"1")
    run("chattr", f"+{flag}", file)
    before = file.stat()
    changes = [
        lambda: os.open(file, os.O_WRONLY),
        lambda: os.open(file, os.O_WRONLY | os.O_APPEND | os.O_TRUNC),
        lambda: os.truncate(file, 0),
        file.unlink,
        lambda: file.rename(volume / "new"),
        lambda: (volume / "other").rename(file),
        lambda: calls.renameat2(volume / "other", file, calls.RENAME_EXCHANGE),
        lambda: os.link(file, volume / "new"),
        lambda: file.chmod(0o600),
        lambda: os.chown(file, 1, 1),
        lambda: os.utime(file, (1, 1)),
        lambda: os.setxattr(file, "user.new", b"1"),
        lambda: os.removexattr(file, "user.kept"),
    ]
    if flag == "i":
        changes += [lambda: os.open(file, os.O_WRONLY | os.O_APPEND), lambda: os.utime(file)]
    for change in changes:
        with fails_with(errno.EPERM):
            change()
    run("touch", "-m", "-d", "2001-01-01", file, status=1)
    volume.unmount()
    serve = ("serve", volume.store, "--socket", volume.path / "socket", "--export", "file")
    assert f"chattr -{flag}" in dictfs(*serve, status=1).stderr
    volume.mount()
    assert file.read_bytes() == OLD and file.stat().st_mtime_ns == before.st_mtime_ns


def test_an_append_only_file_grows_and_keeps_what_it_has(volume, file):
    run("chattr", "+a", file)
    before = file.stat().st_mtime_ns
    pieces = [b"line\n", samples.mixed(20 * MIB + 1), b"end\n"]
    for piece in pieces:
        with open(file, "ab") as log:
            log.write(piece)
    assert file.stat().st_mtime_ns > before
    os.utime(file)
    with calls.opened(file, os.O_WRONLY | os.O_APPEND) as descriptor, fails_with(errno.EPERM):
        calls.punch_hole(descriptor, 0, PAGE)
    # The kernel lets a writer take O_APPEND away.
    for offset in (0, len(OLD) - 1):
        with fails_with(errno.EPERM, errno.EIO):
            with calls.opened(file, os.O_WRONLY | os.O_APPEND) as descriptor:
                fcntl.fcntl(descriptor, fcntl.F_SETFL, 0)
                os.pwrite(descriptor, b"X", offset)
    assert_content(file, OLD + b"".join(pieces))
    volume.remount()
    assert_content(file, OLD + b"".join(pieces))


def test_a_writer_keeps_what_it_wrote_before_the_file_became_immutable(volume, file):
    with fails_with(errno.EPERM, errno.EIO), calls.opened(file) as descriptor:
        os.write(descriptor, b"new")
        # In this process, since closing a copy of the descriptor would send the data anyway.
        calls.set_flags(descriptor, calls.IMMUTABLE)
        os.pwrite(descriptor, b"too late", 0)
    volume.remount()
    assert file.read_bytes() == b"new" + OLD[3:]


@pytest.mark.parametrize("flag", ["i", "a"])
def test_a_protected_directory_keeps_its_names(volume, file, flag):
    folder = volume / "folder"
    folder.mkdir()
    (folder / "inner").touch()
    (folder / "full/more").mkdir(parents=True)
    run("chattr", f"+{flag}", folder)
    additions = [(folder / "new").touch, lambda: file.rename(folder / "moved")]
    removals = [(folder / "inner").unlink, lambda: (folder / "inner").rename(volume / "out")]
    removals += [(folder / "full").rmdir]
    for change in removals + (additions if flag == "i" else []):
        with fails_with(errno.EPERM):
            change()
    for change in additions if flag == "a" else []:
        change()
    (folder / "inner").write_text("its content is not protected")
    volume.fsck()
