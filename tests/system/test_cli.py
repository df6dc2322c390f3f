"""Help, mistakes on the command line, and init, mount and unmount with good and bad input."""

import fcntl
import os
import re
import subprocess

import pytest
from support import samples
from support.commands import all_commands
from support.host import MIB, is_mounted, wait_until
from support.needs import need_fuse, need_root
from support.program import DICTFS, dictfs, run


def snapshot_of(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def mount_options(path):
    return run("findmnt", "-no", "OPTIONS", path).stdout.strip().split(",")


@pytest.fixture
def place(folder):
    """An empty mount point in `folder`."""
    need_fuse()
    (folder / "mount").mkdir()
    return folder / "mount"


def test_every_command_has_help_with_an_example():
    for command, text in all_commands().items():
        assert f"Usage: dictfs {' '.join(command)}" in text
        assert re.search(r"Examples:\n  \S", text), command
        assert "\x1b" not in text


def test_version_names_the_program_and_the_format():
    assert re.fullmatch(r"dictfs \d+\.\d+\.\d+ \(store format 2\)\n", dictfs("--version").stdout)


@pytest.mark.parametrize(
    "words, message",
    [
        ("", "Commands:"),
        ("moutn a b", 'did you mean "mount"?'),
        ("umount a", 'did you mean "unmount"?'),
        ("dict delete a 1", 'did you mean "remove"?'),
        ("snapshot remove a b", 'did you mean "delete"?'),
        ("stats a --html --json", "--html needs a value"),
        ("compact a --json=1", "--json takes no value"),
        ("snapshot craete a", 'did you mean "create"?'),
        ("mount a b --forground", 'did you mean "--foreground"?'),
        ("mount a b -o dedupe", 'did you mean "dedup"?'),
        ("mount a b -o allow_others", 'did you mean "allow_other"?'),
        ("mount a b -o uid=1000", 'unknown option "uid=1000" after -o\n'),
        ("mount a b -o mode=best", "fast, default, max"),
        ("mount a b -o cache=lots", "a size such as"),
        ("mount a b -o compress=brotli", "with mode=fast"),
        ("mount a b -o methods=zstd,lz5", 'unknown option "lz5"'),
        ('mount a b -o context="a,b', "closing quote"),
        ("init a -o with_suid", "cannot be a default"),
        ("snapshot delete a", "NAME is missing"),
        ("stats a b --html c", "one TARGET"),
        ("mount a b -o", "needs a value"),
        ("mount a", "DIR is missing"),
        ("unmount a b", 'unexpected argument "b"'),
        ("init a -o suid", "cannot be a default"),
        ("recompress a --mode off", "fast, default, max or archive"),
        ("dict train a --size 1", "from 1K to 16M"),
        ("dict remove a", "or give --all"),
    ],
)
def test_a_mistake_is_explained_and_changes_nothing(folder, words, message):
    assert message in dictfs(*words.split(), status=2, cwd=folder).stderr
    assert not os.listdir(folder)


def test_control_characters_in_arguments_do_not_reach_the_terminal():
    assert "\\x1b[2J" in dictfs("compact", "\x1b[2J", status=1).stderr


def test_init_makes_a_private_store_once(folder):
    dictfs("init", "store", cwd=folder)
    assert (folder / "store").stat().st_mode & 0o777 == 0o700
    assert "already" in dictfs("init", folder / "store", status=1).stderr
    assert "does not exist" in dictfs("init", folder / "no/store", status=1).stderr


def test_a_background_mount_is_usable_at_once_and_holds_nothing_of_the_caller(folder, place):
    reading, writing = os.pipe()
    # run() reads standard output and error to their end.
    dictfs("mount", "store", "mount", cwd=folder, pass_fds=[writing])
    os.close(writing)
    with open(reading, "rb") as pipe:
        assert pipe.read() == b""
    (place / "file").write_text("kept")
    dictfs("unmount", "mount/", cwd=folder)
    assert not is_mounted(place) and not (folder / "store/control").exists()

    dictfs("mount", folder / "store", place)
    assert (place / "file").read_text() == "kept"
    dictfs("unmount", folder / "store")
    assert not is_mounted(place)


def test_odd_and_long_paths_work(folder):
    need_fuse()
    parent = folder / ("long" * 40) / os.fsdecode(b"a b,c\\d\n#[e]\xff")
    (parent / "m t").mkdir(parents=True)
    dictfs("mount", parent / "s t", parent / "m t")
    dictfs("snapshot", "create", parent / "m t", "one")
    assert "one" in dictfs("snapshot", "list", parent / "s t").stdout
    dictfs("unmount", parent / "m t")


def test_saved_defaults_apply_and_given_options_override_them(folder, place):
    dictfs("init", folder / "store", "-o", "noexec,mode=off")
    sizes = []
    for options in ("defaults,nofail,relatime,x-systemd.automount", "exec,mode=fast"):
        dictfs("mount", folder / "store", place, "-o", options)
        assert ("noexec" in mount_options(place)) == options.startswith("defaults")
        (place / "file").write_bytes(samples.text(MIB, 1))
        dictfs("compact", place)
        dictfs("unmount", place)
        sizes.append(sum(path.stat().st_size for path in (folder / "store").glob("*.seg")))
    assert sizes[0] >= MIB > sizes[1]


@pytest.mark.parametrize(
    "store, mount_point, message",
    [
        ("papers", "mount", "not empty and is not a dictfs store"),
        ("papers/letter", "mount", "Not a directory"),
        ("newer", "mount", "upgrade dictfs"),
        ("new", "missing", "make it with mkdir"),
        ("new", "papers/letter", "not a folder"),
        ("missing/new", "mount", "does not exist"),
        ("mount", "newer", "name the store first"),
        ("mount", "mount", "the same folder"),
        ("mount/new", "mount", "inside the mount point"),
        ("link/new", "mount", "inside the mount point"),
        ("outer", "outer/inner", "inside the store"),
    ],
)
def test_a_bad_mount_names_its_cause_and_changes_nothing(
    folder, place, store, mount_point, message
):
    (folder / "papers").mkdir()
    (folder / "papers/letter").write_text("Dear")
    (folder / "outer/inner").mkdir(parents=True)
    (folder / "link").symlink_to(place)
    dictfs("init", folder / "newer")
    (folder / "newer/format").write_text("dictfs store\nformat 3\n")
    before = snapshot_of(folder)
    assert message in dictfs("mount", store, mount_point, status=1, cwd=folder).stderr
    assert snapshot_of(folder) == before


def test_a_store_in_use_is_refused_with_its_place_and_process(volume, folder, place):
    error = dictfs("mount", volume.store, place, status=1).stderr
    assert f"already mounted at {volume.path} (pid {volume.pid})" in error
    assert "already mounted" in dictfs("mount", folder / "new", volume.path, status=1).stderr
    assert f"its store is {volume.store}" in dictfs("mount", volume.path, place, status=1).stderr
    assert not (folder / "new").exists()


def test_a_store_that_another_program_has_locked_is_refused(folder):
    dictfs("init", folder / "store")
    lock = os.open(folder / "store", os.O_RDONLY)
    fcntl.flock(lock, fcntl.LOCK_EX)
    assert "in use by" in dictfs("compact", folder / "store", status=1).stderr
    os.close(lock)


def test_a_read_only_mount_writes_nothing_and_shares_the_store(volume, place):
    (volume / "file").write_text("kept")
    volume.unmount()
    before = snapshot_of(volume.store)
    volume.mount("ro")
    dictfs("mount", volume.store, place, "-o", "ro")
    assert (place / "file").read_text() == "kept"
    with pytest.raises(OSError, match="Read-only"):
        (place / "file").write_text("lost")
    dictfs("snapshot", "list", place)
    assert "read-only" in dictfs("compact", place, status=1).stderr
    dictfs("unmount", place)
    volume.unmount()
    assert snapshot_of(volume.store) == before


def test_unmount_explains_what_it_cannot_do(volume, folder):
    (volume / "inner").mkdir()
    assert "not a dictfs mount" in dictfs("unmount", folder, status=1).stderr
    assert "name the mount point" in dictfs("unmount", volume / "inner", status=1).stderr
    with open(volume / "file", "w"):
        assert "busy" in dictfs("unmount", volume.path, status=1).stderr
    volume.snapshot("create", "still-served")
    volume.unmount()


def test_a_dead_mount_is_explained_and_can_be_unmounted(volume):
    volume.process.kill()
    volume.wait()
    for words in (("mount", volume.store, volume.path), ("compact", volume.path)):
        assert f"dictfs unmount {volume.path}" in dictfs(*words, status=1).stderr
    dictfs("unmount", volume.path)
    assert not is_mounted(volume.path)
    volume.mount()


def test_a_bind_mount_leads_to_its_store(volume, place):
    need_root()
    (volume / "inner").mkdir()
    run("mount", "--bind", volume / "inner", place)
    dictfs("snapshot", "create", place, "one")
    assert os.listdir(volume / ".snapshots") == ["one"]
    assert "still mounted" in dictfs("unmount", place).stderr
    volume.unmount()


def test_a_command_after_plain_umount_waits_for_the_last_commit(new_volume, new_disk):
    disk = new_disk(64 * MIB)
    volume = new_volume(store=disk.path / "store")
    (volume / "file").write_text("kept")
    run("fsfreeze", "--freeze", disk.path)
    try:
        run("umount", "--internal-only", volume.path)
        command = [DICTFS, "mount", volume.store, volume.path]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as waiter:
            try:
                assert "waiting for the last commit" in waiter.stderr.readline()
            finally:
                run("fsfreeze", "--unfreeze", disk.path)
    finally:
        run("fsfreeze", "--unfreeze", disk.path, status=None)
    assert waiter.returncode == 0 and volume.wait() == 0
    assert (volume / "file").read_text() == "kept"
    dictfs("unmount", volume.path)


@pytest.mark.parametrize("noticed", [False, True])
def test_unmount_fails_if_the_last_commit_did(new_volume, new_disk, noticed):
    disk = new_disk(64 * MIB)
    volume = new_volume(store=disk.path / "store")
    disk.cut_off()
    run("touch", volume / "file", status=None)
    if noticed:
        wait_until(lambda: "read-only" in volume.log(), "the failure")
    assert "last commit failed" in dictfs("unmount", volume.path, status=1).stderr
    assert volume.wait() == 1 and not is_mounted(volume.path)
