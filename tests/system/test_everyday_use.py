"""What people and their tools do to a filesystem."""

import errno
import os
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import calls, samples
from support.checks import assert_content, fails_with
from support.host import MIB, PAGE
from support.needs import need_programs
from support.program import dictfs, dictfs_json, run
from support.trees import assert_same_tree, describe, make_tree

ODD_NAMES = [b"\xff\xfe not UTF-8", b"two\nlines", b"n" * 255, b"\x1b[31m", b'"quoted\\', b"-"]


def shell(volume, script):
    return run("sh", "-ec", script, cwd=volume.path).stdout


def test_appending_keeps_earlier_lines_also_after_a_remount(volume):
    assert shell(volume, "echo a >f; echo b >>f; cat f") == "a\nb\n"
    volume.remount()
    shell(volume, "echo c >>f")
    volume.remount()
    assert shell(volume, "cat f") == "a\nb\nc\n"


def test_redirecting_truncates(volume):
    assert shell(volume, "printf abc >f; printf 1 >f; cat f") == "1"
    volume.remount()
    assert shell(volume, "cat f; printf 2 >f; truncate -s 3 f; cat f") == "12\0\0"


@pytest.mark.parametrize(
    "script",
    [
        'cp -a "$0" "$1"',
        'rsync -aHX "$0/" "$1"',
        'mkdir "$1"; tar c --posix --xattrs -C "$0" . | tar xp --xattrs -C "$1"',
    ],
    ids=["cp", "rsync", "tar"],
)
def test_a_copied_tree_keeps_content_and_metadata(volume, folder, script):
    need_programs("rsync")
    original = make_tree(folder / "original")
    run("sh", "-ec", script, original, volume / "copy")
    assert_same_tree(original, volume / "copy")
    volume.remount()
    assert_same_tree(original, volume / "copy")
    changes = run("rsync", "-aHXi", "--modify-window=-1", f"{original}/", volume / "copy").stdout
    assert changes.replace(".d..t...... ./\n", "") == ""
    volume.fsck()


def test_a_late_flush_leaves_the_times_that_were_set(volume):
    times = (1_000_000_000_123_456_789, 1_100_000_000_987_654_321)
    with calls.opened(volume / "file") as file:
        os.write(file, samples.text(100_000))
        os.utime(file, ns=times)
    volume.remount()
    status = (volume / "file").stat()
    assert (status.st_atime_ns, status.st_mtime_ns) == times


def test_git_clones_collects_and_checks(volume, folder):
    need_programs("git")
    environment = os.environ | {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1"}

    def git(place, *arguments):
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        return run("git", "-C", place, *identity, *arguments, env=environment).stdout

    origin, clone = make_tree(folder / "origin"), volume / "clone"
    git(origin, "init")
    git(origin, "add", ".")
    git(origin, "commit", "-m", "first")
    git(volume.path, "clone", "--no-local", origin, clone)
    (clone / "new").write_bytes(samples.source(50_000))
    git(clone, "add", "new")
    git(clone, "commit", "-m", "second")
    git(clone, "gc", "--prune=now")
    volume.remount()
    git(clone, "fsck", "--full", "--strict")
    assert git(clone, "status", "--porcelain") == ""
    assert git(clone, "log", "--format=%s").split() == ["second", "first"]


def test_two_processes_share_an_sqlite_database_in_wal_mode(volume):
    need_programs("sqlite3")

    def sqlite(script):
        return run("sqlite3", "-bail", volume / "db", input=".timeout 60000\n" + script).stdout

    assert sqlite("pragma journal_mode = wal; create table t (who, what);") == "wal\n"
    scripts = [f"insert into t values ({who}, hex(randomblob(700)));\n" * 150 for who in (1, 2)]
    with ThreadPoolExecutor() as pool:
        list(pool.map(sqlite, scripts))
    volume.remount()
    assert sqlite("pragma integrity_check; select count(*), sum(who) from t;") == "ok\n300|450\n"


def test_a_stored_program_runs(volume):
    shutil.copy(shutil.which("echo"), volume / "echo")
    assert run(volume / "echo", "fresh").stdout == "fresh\n"
    volume.remount()
    assert run(volume / "echo", "decoded").stdout == "decoded\n"


def test_writes_through_a_mapping_last_even_after_close(volume):
    expected = bytearray(samples.text(5 * PAGE + 100))
    (volume / "file").write_bytes(expected)
    volume.remount()
    script = """if True:
        import mmap, os, sys
        with open(sys.argv[1], "r+b") as file:
            mapping = mmap.mmap(file.fileno(), 0)
        mapping[4090:4100] = b"0123456789"
        mapping.flush()
        mapping[-3:] = b"end"
        os._exit(0)
    """
    run(sys.executable, "-c", script, volume / "file")
    expected[4090:4100], expected[-3:] = b"0123456789", b"end"
    volume.remount()
    assert_content(volume / "file", expected)


def test_each_entry_is_seen_once_while_a_directory_is_emptied(volume):
    directory = volume / "crowd"
    directory.mkdir()
    names = [f"entry {number}" for number in range(5000)]
    for name in names:
        os.mknod(directory / name)
    volume.remount()
    seen = []
    with os.scandir(directory) as entries:
        for entry in entries:
            seen.append(entry.name)
            os.unlink(entry.path)
    assert sorted(seen) == sorted(names)
    directory.rmdir()
    volume.fsck()


def test_an_unlinked_open_file_works_and_frees_its_space_at_close(volume):
    data = samples.noise(4 * MIB)
    with calls.opened(volume / "file") as file:
        (volume / "file").unlink()
        os.write(file, data)
        os.fchmod(file, 0o600)
        os.fsync(file)
        volume.compact()
        os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
        status = os.fstat(file)
        assert (status.st_nlink, status.st_size, status.st_mode & 0o777) == (0, len(data), 0o600)
        assert os.pread(file, len(data), 0) == data
        assert os.listdir(volume.path) == []
    volume.fsck()
    assert volume.disk_usage() < 2 * MIB


def test_an_unlinked_open_file_is_freed_by_the_mount_after_a_crash(volume):
    file = os.open(volume / "file", os.O_WRONLY | os.O_CREAT)
    os.write(file, samples.noise(4 * MIB))
    (volume / "file").unlink()
    os.fsync(file)
    volume.kill()
    with fails_with(errno.ENOTCONN):
        os.fsync(file)
    os.closerange(file, file + 1)
    volume.fsck()
    assert volume.disk_usage() > 4 * MIB
    volume.mount().fsck()
    assert volume.disk_usage() < 2 * MIB


def test_odd_names_work_in_the_mount_and_in_the_tools(volume):
    for name in map(os.fsdecode, ODD_NAMES):
        (volume / name).mkdir()
        (volume / name / name).write_bytes(samples.text(5000))
    before = describe(volume.path)
    volume.remount()
    assert sorted(os.listdir(os.fsencode(volume.path))) == sorted(ODD_NAMES)
    assert_same_tree(before, volume.path)
    for name in map(os.fsdecode, ODD_NAMES):
        assert volume.stats(name)["logical_bytes"] == 5000
        assert dictfs_json("inspect", volume / name / name)
        assert "\x1b" not in dictfs("inspect", volume / name / name, errors="strict").stdout
    assert volume.stats()["logical_bytes"] == 5000 * len(ODD_NAMES)
    assert "\x1b" not in dictfs("stats", volume.path, errors="strict").stdout
    volume.fsck()


def test_rename_flags_swap_or_refuse(volume):
    file, directory = volume / "file", volume / "deep/directory"
    file.write_text("content")
    (directory / "inner").mkdir(parents=True)
    with fails_with(errno.EEXIST):
        calls.renameat2(file, directory, calls.RENAME_NOREPLACE)
    for flags in (calls.RENAME_WHITEOUT | calls.RENAME_EXCHANGE, 1 << 10):
        with fails_with(errno.EINVAL, errno.EPERM):
            calls.renameat2(file, volume / "other", flags)
    calls.renameat2(file, directory, calls.RENAME_EXCHANGE)
    calls.renameat2(directory, volume / "deep/moved", calls.RENAME_NOREPLACE)
    volume.remount()
    assert sorted(describe(volume.path)) == ["deep", "deep/moved", "file", "file/inner"]
    assert (volume / "deep/moved").read_text() == "content"
    assert (volume.path.stat().st_nlink, (volume / "deep").stat().st_nlink) == (4, 2)
    volume.fsck()


@pytest.mark.parametrize("next_step", ["fsck", "mount"])
def test_the_next_command_waits_for_the_last_commit_after_a_plain_umount(volume, next_step):
    data = samples.mixed(12 * MIB)
    (volume / "file").write_bytes(data)
    run("fusermount3", "-u", volume.path)
    old_server = volume.process
    if next_step == "fsck":
        dictfs("fsck", volume.store)
    volume.mount()
    assert old_server.wait() == 0
    assert_content(volume / "file", data)
