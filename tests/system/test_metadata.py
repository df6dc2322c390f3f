"""Owners, permissions, attributes, locks, read-only mounts and limits."""

import errno
import fcntl
import os
import stat
import sys

import pytest
from support import calls, samples
from support.checks import assert_content, fails_with
from support.needs import need_programs, need_root
from support.program import run
from support.trees import assert_same_tree, describe, make_tree

STRANGER = 54321


def stranger_may(*command):
    result = run(*command, status=None, user=STRANGER, group=STRANGER, extra_groups=[], cwd="/")
    assert result.returncode == 0 or "Permission denied" in result.stderr, result.stderr
    return result.returncode == 0


def test_owners_devices_and_extreme_times_survive_a_remount(volume):
    need_root()
    os.mknod(volume / "block", stat.S_IFBLK | 0o600, os.makedev(259, 70_000))
    os.mknod(volume / "character", stat.S_IFCHR | 0o666, os.makedev(1, 3))
    os.mknod(volume / "socket", stat.S_IFSOCK | 0o700)
    os.chown(volume / "socket", 2**32 - 2, 2**31)
    os.utime(volume / "block", ns=(0, -(10**18) + 1))
    os.utime(volume / "character", ns=(0, 9 * 10**18 + 1))
    before = describe(volume.path)
    volume.remount()
    assert_same_tree(before, volume.path)
    assert before["block"]["device"] == os.makedev(259, 70_000)
    assert before["block"]["mtime"] == -(10**18) + 1


def test_inode_numbers_and_change_times_survive_a_remount(volume):
    def identities():
        statuses = {path: path.lstat() for path in volume.path.rglob("*")}
        return {path: (status.st_ino, status.st_ctime_ns) for path, status in statuses.items()}

    make_tree(volume.path, files=10)
    before = identities()
    volume.remount()
    assert identities() == before


def test_extended_attributes_are_set_listed_and_removed(volume):
    path = volume / "file"
    path.touch()
    values = {"user.empty": b"", "user.large": samples.noise(65536), "user." + "n" * 250: b"\0"}
    for name, value in values.items():
        os.setxattr(path, name, value)
    os.setxattr(path, "user.gone", b"1", os.XATTR_CREATE)
    with fails_with(errno.EEXIST):
        os.setxattr(path, "user.gone", b"2", os.XATTR_CREATE)
    os.removexattr(path, "user.gone")
    with fails_with(errno.ENODATA):
        os.setxattr(path, "user.gone", b"3", os.XATTR_REPLACE)
    with fails_with(errno.ENODATA):
        os.removexattr(path, "user.gone")
    with fails_with(errno.ENOTSUP):
        os.setxattr(path, "unknown.namespace", b"")
    volume.remount()
    assert describe(volume.path)["file"]["attributes"] == values
    volume.fsck()


def test_acls_are_inherited_and_follow_chmod_as_on_ext4(volume, new_disk):
    need_programs("setfacl")
    script = """
        umask 077; mkdir top; cd top
        mkdir shared; chmod g+s shared; setfacl -m u:11:rwx -m d:u:12:rw,d:g:13:r,d:o::r shared
        touch shared/file shared/narrowed shared/stripped plain; mkdir shared/sub shared/reset
        mkfifo shared/fifo; ln -s file shared/link
        chmod 640 shared/narrowed; setfacl -b shared/stripped; setfacl -k shared/reset
        touch shared/reset/file; setfacl -m u::rwx,g::r,o::x plain
    """
    disk = new_disk(16 << 20)
    for place in (disk.path, volume.path):
        run("sh", "-ec", script, cwd=place)
    for _ in ("as written", "after a remount"):
        assert_same_tree(disk.path / "top", volume / "top", ignore=("mtime",))
        volume.remount()


def test_other_users_get_in_only_with_allow_other_and_then_by_the_permissions(volume):
    need_root()
    need_programs("setfacl")
    volume.path.chmod(0o755)
    for name, mode in {"public": 0o644, "private": 0o600, "granted": 0o600}.items():
        (volume / name).write_text("content")
        (volume / name).chmod(mode)
    run("setfacl", "-m", f"u:{STRANGER}:r", volume / "granted")
    (volume / "open").mkdir()
    (volume / "open").chmod(0o1777)
    volume.snapshot("create", "then")
    assert not stranger_may("cat", volume / "public")

    volume.remount("allow_other")
    for top in (volume.path, volume / ".snapshots/then"):
        assert stranger_may("cat", top / "public", top / "granted")
        assert not stranger_may("cat", top / "private")
    assert not stranger_may("tee", volume / "public")
    assert not stranger_may("touch", volume / "new")
    assert stranger_may("touch", volume / "open/new")
    assert (volume / "open/new").stat().st_uid == STRANGER


@pytest.mark.parametrize("function", ["flock", "lockf"])
def test_a_lock_keeps_another_process_out_until_it_is_released(volume, function):
    def other_process_can_lock():
        script = f"from fcntl import *; {function}(open('file', 'r+'), LOCK_EX | LOCK_NB)"
        result = run(sys.executable, "-c", script, cwd=volume.path, status=None)
        assert result.returncode == 0 or "BlockingIOError" in result.stderr
        return result.returncode == 0

    with calls.opened(volume / "file") as file:
        getattr(fcntl, function)(file, fcntl.LOCK_EX)
        assert not other_process_can_lock()
    assert other_process_can_lock()


def test_a_read_only_mount_reads_refuses_changes_and_leaves_the_store_alone(volume):
    expected = describe(make_tree(volume.path, files=10))
    volume.unmount()
    store_before = describe(volume.store)
    volume.mount("ro")
    assert_same_tree(expected, volume.path)
    for change in (os.mkdir, os.mknod):
        with fails_with(errno.EROFS):
            change(volume / "new")
    for change in (os.unlink, os.utime, lambda path: open(path, "r+b")):
        with fails_with(errno.EROFS):
            change(volume / "sparse")
    assert volume.snapshot("create", "no", status=None).returncode != 0
    volume.unmount()
    assert_same_tree(store_before, volume.store)


def test_a_read_only_mount_after_a_crash_shows_what_was_synced(volume):
    data = samples.text(10_000)
    calls.write_synced(volume / "file", data)
    volume.kill()
    assert_content(volume.mount("ro") / "file", data)


def test_names_and_attributes_beyond_the_limits_are_refused(volume):
    path, too_long = volume / "file", volume / ("n" * 256)
    path.touch()
    for attempt in (os.stat, os.mkdir, os.mknod, path.rename, lambda name: os.link(path, name)):
        with fails_with(errno.ENAMETOOLONG):
            attempt(too_long)
    os.symlink("t" * 4095, volume / "link")
    with fails_with(errno.ENAMETOOLONG):
        os.symlink("t" * 4096, volume / "longer link")
    with fails_with(errno.E2BIG):
        os.setxattr(path, "user.large", bytes(65537))
    with fails_with(errno.ENOSPC):
        for number in range(4097):
            os.setxattr(path, f"user.{number}", b"")
    volume.remount()
    assert len(os.listxattr(path)) == 4096
    assert os.readlink(volume / "link") == "t" * 4095
    volume.fsck()


def test_a_file_cannot_grow_beyond_the_limit(volume):
    limit = 1 << 60
    with calls.opened(volume / "file") as file:
        with fails_with(errno.EFBIG):
            os.ftruncate(file, limit + 1)
        with fails_with(errno.EFBIG):
            calls.fallocate(file, 0, limit, 1)
        os.pwrite(file, b"last", limit - 4)
        os.fsync(file)
        with fails_with(errno.EFBIG):
            os.pwrite(file, b"beyond", limit)
            os.fsync(file)
    volume.remount()
    with calls.opened(volume / "file") as file:
        assert os.pread(file, 100, limit - 4) == b"last"
    volume.fsck()
