"""What Linux offers beyond POSIX: file handles, whiteouts, unnamed files and direct writes."""

import errno
import os
import stat
import subprocess

import pytest
from support import calls, samples
from support.checks import assert_content, fails_with
from support.host import KIB, MIB, run_in_private_namespace, shows_birth_times, wait_until
from support.needs import need_programs, need_root
from support.program import run


def read_by_handle(volume, handle):
    with calls.opened_by_handle(volume.path, handle) as file:
        return os.read(file, 100)


def test_the_counts_of_statfs_fit_a_32_bit_program(volume):
    before = os.statvfs(volume.path)
    (volume / "file").touch()
    after = os.statvfs(volume.path)
    assert after.f_files == before.f_files < 1 << 31
    assert after.f_ffree == before.f_ffree - 1 > 1 << 30


def test_a_handle_follows_its_file_across_mounts_and_restores(volume):
    need_root()
    (volume / "a/b").mkdir(parents=True)
    (volume / "a/b/file").write_text("old")
    volume.snapshot("create", "one")
    (volume / "a/b/file").write_text("new")
    (volume / "later").write_text("later")
    names = ("a/b", "a/b/file", ".snapshots/one/a/b/file", "later")
    folder, file, kept, later = (calls.handle_of(volume / name) for name in names)
    (volume / "a").rename(volume / "moved")
    volume.remount()
    assert [read_by_handle(volume, handle) for handle in (file, kept)] == [b"new", b"old"]
    with calls.opened_by_handle(volume.path, folder) as directory:
        assert os.readlink(f"/proc/self/fd/{directory}") == str(volume / "moved/b")

    (volume / "moved/b/file").unlink()
    volume.remount()
    with fails_with(errno.ESTALE):
        read_by_handle(volume, file)

    volume.unmount()
    volume.snapshot("restore", "one")
    volume.snapshot("delete", "one")
    (volume.mount() / "newest").write_text("another file")
    assert read_by_handle(volume, file) == b"old"
    for handle in (later, kept):
        with fails_with(errno.ESTALE):
            read_by_handle(volume, handle)
    assert "fsck" not in volume.log()


def test_a_rename_can_leave_a_whiteout(volume):
    need_root()
    for name in ("file", "taken"):
        (volume / name).write_text(name)
    with fails_with(errno.EEXIST):
        flags = calls.RENAME_WHITEOUT | calls.RENAME_NOREPLACE
        calls.renameat2(volume / "file", volume / "taken", flags)
    calls.renameat2(volume / "file", volume / "taken", calls.RENAME_WHITEOUT)
    for _ in range(2):
        whiteout = (volume / "file").lstat()
        assert (whiteout.st_mode, whiteout.st_rdev, whiteout.st_nlink) == (stat.S_IFCHR, 0, 1)
        assert (volume / "taken").read_text() == "file"
        volume.fsck()
        volume.mount()


def test_a_mount_holds_the_upper_directory_of_an_overlay(volume, folder):
    need_root()
    script = """
        cd "$1"
        mkdir -p lower/folder merged "$2/upper" "$2/work"
        echo one > lower/changed; echo two > lower/moved; touch lower/deleted lower/folder/inner
        options="lowerdir=lower,upperdir=$2/upper,workdir=$2/work"
        mount -t overlay -o "$options" test merged
        echo more >> merged/changed
        mv merged/moved merged/here
        rm -r merged/deleted merged/folder
        mkdir merged/folder
        umount merged
        mount -t overlay -o "$options" test merged
        cd merged; find . -mindepth 1 | sort; cat changed here
    """
    seen = run_in_private_namespace(script, folder, volume.path).stdout.split()
    assert seen == ["./changed", "./folder", "./here", "one", "more", "two"]
    volume.fsck()


@pytest.mark.parametrize("ending", ["linked", "closed", "crashed"])
def test_an_unnamed_file_stays_only_if_it_gets_a_name(volume, ending):
    data = samples.noise(MIB)
    inodes = os.statvfs(volume.path).f_ffree
    file = os.open(volume.path, os.O_TMPFILE | os.O_RDWR, 0o640)
    os.write(file, data)
    os.fsync(file)
    assert os.fstat(file).st_nlink == 0 and os.listdir(volume.path) == []
    if ending == "linked":
        calls.link_descriptor(file, volume / "named")
        assert os.fstat(file).st_nlink == 1
    elif ending == "crashed":
        volume.kill()
    os.closerange(file, file + 1)
    if ending == "closed":
        wait_until(lambda: os.statvfs(volume.path).f_ffree == inodes, "the file to be erased")
    volume.fsck()
    volume.mount()
    if ending == "linked":
        assert_content(volume / "named", data)
    assert os.statvfs(volume.path).f_ffree == inodes - (ending == "linked")


def test_a_read_after_an_asynchronous_direct_write_is_not_stale(volume, folder):
    need_programs("fio")
    (volume / "file").write_bytes(bytes(512 * KIB))
    reading = 'while :; do cat "$0" > /dev/null; done'
    readers = [subprocess.Popen(["sh", "-c", reading, volume / "file"]) for _ in range(3)]
    try:
        for byte in range(1, 60):
            calls.write_asynchronously(volume / "file", bytes([byte]) * 512 * KIB)
            assert_content(volume / "file", bytes([byte]) * 512 * KIB)
        # More writes at once than the kernel sends, each of which finds pages being read.
        job = "--name=deep --ioengine=libaio --direct=1 --rw=randwrite --iodepth=128 --loops=10"
        run("fio", *job.split(), f"--filename={volume / 'file'}", cwd=folder)
    finally:
        for reader in readers:
            reader.kill()
            reader.wait()


def test_a_handle_never_opens_a_later_file_of_the_same_number(volume, folder):
    need_root()
    volume.unmount()
    # Going back to a copy undoes the first file as a crash can.
    run("cp", "-a", volume.store, folder / "before")
    (volume.mount() / "first").write_text("first")
    number, handle = (volume / "first").stat().st_ino, calls.handle_of(volume / "first")
    volume.unmount()
    volume.store = folder / "before"
    (volume.mount() / "second").write_text("second")
    assert (volume / "second").stat().st_ino == number
    with fails_with(errno.ESTALE):
        read_by_handle(volume, handle)


def test_the_birth_time_stays(volume):
    if not shows_birth_times():
        pytest.skip("NOT RUN: FUSE has no statx before Linux 6.6")
    need_root()
    file = volume / "file"
    os.mknod(volume / "device", stat.S_IFCHR | 0o600, os.makedev(300, 70000))
    file.touch(0o640, exist_ok=False)
    made = file.stat().st_ctime_ns
    file.write_text("content")
    os.utime(file, ns=(1, 2))
    volume.remount()
    shown = run("stat", "--cached=never", "-c%.9W %.9X %.9Y %s %a %h", file).stdout
    assert shown.replace(".", "").split() == [f"{made}", f"{1:010}", f"{2:010}", "7", "640", "1"]
    shown = run("stat", "--cached=never", "-c%W %Hr %Lr", volume / "device").stdout
    assert shown.split()[1:] == ["300", "70000"]
