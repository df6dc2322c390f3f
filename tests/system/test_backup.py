"""Snapshot costs, diff, prune, clone, send and receive, as an administrator uses them."""

import configparser
import ctypes
import errno
import os
import pty
import shlex
import shutil
import struct
import subprocess
from datetime import datetime

import pytest
from support import calls, samples
from support.checks import fails_with
from support.host import KIB, MIB, PAGE, disk_usage, wait_until
from support.program import DICTFS, ROOT, dictfs, dictfs_json
from support.trees import assert_same_tree, describe, make_tree

ACL = struct.pack("<I" + "HHI" * 5, 2, 1, 6, 0xFFFFFFFF, 2, 4, 1234, 4, 4, 0xFFFFFFFF,
                  16, 4, 0xFFFFFFFF, 32, 0, 0xFFFFFFFF)


def send(target, *arguments, **options):
    return dictfs("send", target, *arguments, encoding=None, **options).stdout


def receive(target, stream, *arguments, **options):
    """Returns what it printed on standard error."""
    result = dictfs("receive", target, *arguments, input=stream, encoding=None, **options)
    return result.stderr.decode()


def snapshots(target):
    return {one["name"]: one for one in dictfs_json("snapshot", "list", target)["snapshots"]}


def changes(target, *names):
    listed = dictfs_json("snapshot", "diff", target, *names)["changes"]
    return {tuple(one[key] for key in ("change", "from", "path") if key in one) for one in listed}


@pytest.fixture
def source(volume):
    """A mounted tree with a snapshot "mon"."""
    make_tree(volume.path, files=20)
    (volume / "notes").write_bytes(samples.text(50_000, 1))
    os.setxattr(volume / "notes", "system.posix_acl_access", ACL)
    volume.snapshot("create", "mon")
    return volume


def test_exclusive_bytes_are_what_no_other_tree_holds(volume):
    for name in ("only one", "both"):
        (volume / name).write_bytes(samples.noise(256 * KIB, name))
    volume.snapshot("create", "one")
    (volume / "only one").unlink()
    # A snapshot would keep the file until the kernel has forgotten it.
    wait_until(lambda: volume.stats()["unlinked_bytes"] == 0, "the file to be freed")
    volume.snapshot("create", "two")
    (volume / "both").unlink()
    listed = snapshots(volume.path)
    assert 256 * KIB <= listed["one"]["exclusive_bytes"] < 260 * KIB
    assert listed["two"]["exclusive_bytes"] == 0
    assert listed["one"]["uuid"] != listed["two"]["uuid"]
    volume.unmount()
    volume.snapshot("delete", "one")
    assert 256 * KIB <= snapshots(volume.store)["two"]["exclusive_bytes"] < 260 * KIB


def test_diff_names_each_kind_of_change(source):
    (source / "docs").rename(source / "papers")
    (source / "fifo").unlink()
    (source / "new\n\x1b").mkdir()
    (source / "new\n\x1b/file").touch()
    (source / "saved").write_bytes(b"by an editor")
    (source / "saved").rename(source / "notes")
    with open(source / "sparse", "r+b") as file:
        file.write(b"x")
    (source / "empty").chmod(0o700)
    expected = {
        ("renamed", "/docs", "/papers"),
        ("removed", "/fifo"),
        ("added", "/new\n\x1b"),
        ("added", "/new\n\x1b/file"),
        ("changed", "/notes"),
        ("changed", "/sparse"),
        ("changed", "/papers/hard link"),
        ("changed", "/empty"),
    }
    assert changes(source.path, "mon") == expected
    source.snapshot("create", "tue")
    source.unmount()
    assert changes(source.store, "mon", "tue") == expected
    assert ("renamed", "/papers", "/docs") in changes(source.store, "tue", "mon")
    assert changes(source.store, "tue") == set()
    text = source.snapshot("diff", "mon").stdout
    assert len(text.splitlines()) == len(expected) and "\x1b" not in text
    assert 'no snapshot "sun"' in source.snapshot("diff", "sun", status=1).stderr


def test_a_store_of_format_1_can_be_compared_and_sent_without_converting_it(folder):
    old = shutil.copytree(ROOT / "tests/fixtures/format-1-snapshots", folder / "old")
    listed = snapshots(old)
    first, *_, last = listed
    found = changes(old, first, last)
    receive(folder / "copy", send(old, first))
    receive(folder / "copy", send(old, last, "--from", first))
    assert "format 1" in (old / "format").read_text()
    assert found and found == changes(folder / "copy", first, last)
    dictfs("compact", old)
    assert snapshots(old)[last]["uuid"] == snapshots(folder / "copy")[last]["uuid"]
    dictfs("fsck", folder / "copy")


def backdated(stream, time):
    """The stream with another time in its header, edited as docs/format-stream.md describes it."""
    hash_of = ctypes.CDLL("libxxhash.so.0").XXH3_64bits_withSeed
    hash_of.restype = ctypes.c_uint64
    hash_of.argtypes = [ctypes.c_char_p, ctypes.c_size_t, ctypes.c_uint64]
    zigzag = 2 * int(datetime.fromisoformat(time).timestamp())
    edited = bytearray(stream)
    edited[66:71] = [zigzag >> 7 * i & 127 | (128 if i < 4 else 0) for i in range(5)]
    start, chain = 12, 0
    while start < len(edited):
        end = start + 5 + struct.unpack_from("<I", edited, start)[0]
        chain = hash_of(bytes(edited[start:end]), end - start, chain)
        struct.pack_into("<Q", edited, end, chain)
        start = end + 8
    return bytes(edited)


def test_prune_keeps_the_newest_of_each_period(folder):
    store, origin = folder / "store", folder / "origin"
    dictfs("init", origin)
    times = ["01-31 10:00", "02-01 10:00", "02-04 23:00"]
    times += ["02-05 09:10", "02-05 09:50", "02-05 10:00"]
    for number, time in enumerate(times):
        dictfs("snapshot", "create", origin, f"a{number}")
        receive(store, backdated(send(origin, f"a{number}"), f"2024-{time}+00:00"))
    dictfs("snapshot", "create", store, "manual")

    def kept(*rules, tz="UTC"):
        command = ["snapshot", "prune", store, "--prefix", "a", *rules]
        report = dictfs_json(*command, env=os.environ | {"TZ": tz})
        return "".join(name[1] for name in report["kept"])

    assert kept("-n", "--keep-last", 2) == "45"
    assert kept("-n", "--keep-hourly", 3) == "245"
    assert kept("-n", "--keep-daily", 3) == "125"
    assert kept("-n", "--keep-daily", 3, tz="EAST-2") == "015"
    assert kept("-n", "--keep-weekly", "unlimited") == "25"
    for rules in ([], ["--keep-last", 0], ["--keep-last", "x"]):
        dictfs("snapshot", "prune", store, *rules, status=2)
    assert len(snapshots(store)) == 7
    assert kept("--keep-monthly", 2, "--keep-last", 2) == "045"
    assert list(snapshots(store)) == ["a0", "a4", "a5", "manual"]


def test_the_timers_commands_snapshot_and_prune(volume):
    unit = configparser.RawConfigParser(strict=False)
    unit.read(ROOT / "tools/system/dictfs-snapshot@.service.in")
    keep = shlex.split(unit["Service"]["Environment"])[0].removeprefix("KEEP=")
    volume.snapshot("create", "manual")
    for key in ["ExecStart", "ExecStopPost"] * 4:
        line = unit["Service"][key].replace("${STORE}", str(volume.store)).replace("$KEEP", keep)
        dictfs(*line.split()[1:])
    manual, *automatic = sorted(os.listdir(volume / ".snapshots"), reverse=True)
    # Two if the hour has turned meanwhile.
    assert manual == "manual" and len(automatic) in (1, 2) and automatic[0].startswith("auto-")


def test_clone_shares_all_pages_and_keeps_what_cp_does(source):
    monday = describe(source.path)
    (source / "large").write_bytes(samples.noise(20 * MIB))
    source.flush()
    before = source.stats()["data_bytes"]
    assert not (source / "copy").exists()
    dictfs("clone", source / ".snapshots/mon", source / "copy")
    dictfs("clone", "large", "empty/", cwd=source.path)
    dictfs("clone", source / "src/symbolic link", source / "link")
    dictfs("clone", source / "src", source / "src/deep/inside")
    assert_same_tree(monday, source / "copy")
    assert (source / "link").is_symlink()
    assert sorted(os.listdir(source / "src/deep/inside")) == sorted(os.listdir(source / "src"))
    assert not (source / "src/deep/inside/deep/inside").exists()
    assert source.stats()["data_bytes"] == before
    (source / "copy/notes").write_bytes(b"its own")
    assert (source / "notes").read_bytes() == samples.text(50_000, 1)
    assert os.listdir(source / ".snapshots") == ["mon"]

    for place, cause in [
        ("notes", "already exists"),
        (".snapshots/mon/x", "read-only"),
        ("typo/x", "typo/x: it does not exist"),
    ]:
        assert cause in dictfs("clone", source / "large", source / place, status=1).stderr
    source.unmount()
    dictfs("clone", source.store / "empty/large", source.store / "unmounted")
    source.fsck()
    source.mount()
    assert (source / "unmounted").read_bytes() == samples.noise(20 * MIB)


def test_a_mounted_receiver_shows_each_snapshot_at_once(source, new_volume):
    copy = new_volume()
    receive(copy.path, send(source.path, "mon"))
    assert_same_tree(source.path, copy.path)
    with open(source / "sparse", "r+b") as file:
        file.truncate(100)
    with open(source / "notes", "ab") as file:
        file.write(b"more")
    (source / "docs").rename(source / "src/papers")
    shutil.rmtree(source / "src/deep")
    (source / "empty/new").write_bytes(b"new")
    (source / "empty").chmod(0o711)
    source.snapshot("create", "tue")
    assert not (copy / "empty/new").exists()
    with open(copy / "notes", "rb"), calls.opened(copy / "src/deep", os.O_RDONLY) as removed:
        receive(copy.store, send(source.store, "tue", "--from", "mon"))
        with fails_with(errno.ESTALE, errno.ENOENT):
            os.mkdir("inside", dir_fd=removed)
    assert_same_tree(source.path, copy.path)
    assert_same_tree(source / ".snapshots/mon", copy / ".snapshots/mon")
    assert sorted(os.listdir(copy / ".snapshots")) == ["mon", "tue"]
    assert snapshots(copy.path)["tue"]["uuid"] == snapshots(source.path)["tue"]["uuid"]

    (copy / "notes").write_bytes(b"written on the copy")
    copy.snapshot("create", "wed")
    back = send(copy.path, "wed", "--from", "tue")
    with open(source / "notes", "ab"):
        assert "being written to" in receive(source.path, back, status=1)
    receive(source.path, back)
    assert_same_tree(copy.path, source.path)
    assert "fsck" not in copy.log()
    copy.fsck()
    source.fsck()


def test_bad_streams_are_refused_with_their_cause(source, new_volume, folder):
    (source / "notes").write_bytes(samples.noise(100_000))
    source.snapshot("create", "tue")
    full, later = send(source.path, "mon"), send(source.path, "tue", "--from", "mon")
    for stream, cause in [(b"", "empty"), (b"tar" * 99, "not a stream"), (later, "parent")]:
        assert cause in receive(folder / "missing", stream, status=1)
    assert not (folder / "missing").exists()
    assert "whole tree" in receive(source.store / "inside", full, status=1)
    assert not (source.store / "inside").exists()

    copy, stranger = new_volume(), new_volume()
    stranger.snapshot("create", "foreign")
    assert "lacks the stream's parent" in receive(copy.path, later, status=1)
    receive(copy.path, full)
    middle = len(later) // 2
    for stream, cause in [
        (later[:-1], "cut off"),
        (later[:middle] + bytes([later[middle] ^ 1]) + later[middle + 1:], "damaged"),
        (later + later, "one stream at a time"),
        (full, "already has this snapshot"),
        (later[:8] + b"\x63" + later[9:], "version 99"),
        (send(stranger.path, "foreign"), "of another store"),
    ]:
        assert cause in receive(copy.path, stream, status=1)
    assert_same_tree(source / ".snapshots/mon", copy.path)

    copy.snapshot("create", "tue")
    (copy / "own").write_bytes(b"own")
    assert "--as" in receive(copy.path, later, status=1)
    assert "changes of its own" in receive(copy.path, later, "--as", "theirs", status=1)
    assert (copy / "own").read_bytes() == b"own"
    receive(copy.path, later, "--as", "theirs", "--force")
    assert_same_tree(source.path, copy.path)
    copy.fsck()


def test_an_older_snapshot_does_not_displace_a_newer_one(source, new_volume):
    (source / "notes").unlink()
    source.snapshot("create", "tue")
    copy = new_volume()
    receive(copy.path, send(source.path, "tue"))
    receive(copy.path, send(source.path, "mon", "--from", "tue"))
    assert_same_tree(source.path, copy.path)
    assert_same_tree(source / ".snapshots/mon", copy / ".snapshots/mon")
    copy.fsck()


def test_a_transfer_goes_on_after_its_receiver_was_killed(volume, new_volume):
    content = samples.noise(12 * MIB)
    (volume / "large").write_bytes(content)
    volume.snapshot("create", "mon")
    full = send(volume.path, "mon")
    copy = new_volume()

    def token():
        return dictfs("receive", copy.target, "--token").stdout.strip()

    assert token() == ""
    with subprocess.Popen([DICTFS, "receive", copy.path], stdin=subprocess.PIPE) as receiver:
        receiver.stdin.write(full[:6 * MIB])
        receiver.stdin.flush()
        wait_until(token, "the first pages")
        wait_until(lambda: len(send(volume.path, "mon", "--resume", token())) < 9 * MIB, "3 MiB")
        assert "another receive" in receive(copy.path, full, status=1)
        copy.commit()
        copy.kill()
        assert receiver.wait() == 1
    copy.fsck()
    assert snapshots(copy.store) == {}
    rest = send(volume.path, "mon", "--resume", token())
    assert len(rest) < 9 * MIB
    error = receive(copy.store, rest[:5 * MIB], status=1)
    assert f"--resume {token()}" in error
    rest = send(volume.path, "mon", "--resume", token())
    assert len(rest) < 5 * MIB
    assert b"token is not of" in dictfs(
        "send", volume.path, "mon", "--resume", "1-0", status=1, encoding=None).stderr
    receive(copy.store, rest)
    assert token() == ""
    copy.fsck()
    assert (copy.mount() / "large").read_bytes() == content


def test_a_full_disk_leaves_the_receiver_as_it_was(source, new_volume, new_disk):
    copy = new_volume(store=new_disk(24 * MIB).path / "store")
    receive(copy.path, send(source.path, "mon"))
    (source / "large").write_bytes(samples.noise(26 * MIB))
    source.snapshot("create", "tue")
    error = receive(copy.path, send(source.path, "tue", "--from", "mon"), status=1)
    assert "--abort" in error and ("full" in error or "No space" in error)
    assert_same_tree(source / ".snapshots/mon", copy.path)
    dictfs("receive", copy.path, "--abort")
    (copy / "room again").write_bytes(samples.noise(4 * MIB, 1))
    assert list(snapshots(copy.path)) == ["mon"]
    copy.fsck()


def test_a_damaged_page_is_named_and_can_be_skipped(volume, new_volume):
    content = bytearray(samples.noise(5 * PAGE, 1))
    (volume / "file").write_bytes(content)
    volume.snapshot("create", "mon")
    with open(volume / "file", "r+b") as file:
        file.write(b"changed")
    volume.snapshot("create", "tue")
    volume.unmount()
    (segment,) = volume.store.glob("*.seg")
    stored = segment.read_bytes()
    # Without its parity, which would make up for the damage.
    stored = stored[:stored.index(b"dictfend")]
    segment.write_bytes(stored.replace(content[2 * PAGE:][:64], bytes(64)))
    failed = dictfs("send", volume.store, "mon", status=1, encoding=None)
    assert b"/file is damaged at byte 8192" in failed.stderr
    skipping = dictfs("send", volume.store, "mon", "--skip-damaged", encoding=None)
    assert b"4096 bytes from byte 8192" in skipping.stderr
    copy = new_volume()
    receive(copy.path, skipping.stdout[:-1], status=1)
    token = dictfs("receive", copy.path, "--token").stdout.strip()
    rest = dictfs("send", volume.store, "mon", "--skip-damaged", "--resume", token, encoding=None)
    assert b"4096 bytes from byte 8192" in rest.stderr and len(rest.stdout) < PAGE
    receive(copy.path, rest.stdout)
    assert "zeros for 1 page" in receive(copy.path, send(volume.store, "tue", "--from", "mon"))
    content[:7], content[2 * PAGE:3 * PAGE] = b"changed", bytes(PAGE)
    assert (copy / "file").read_bytes() == content
    copy.fsck()


def test_a_stream_is_no_larger_than_its_store_and_needs_no_quiet(volume, folder):
    for name, kind in samples.KINDS.items():
        (volume / name).write_bytes(kind(MIB // 2, name))
    volume.snapshot("create", "mon")
    expected = describe(volume.path)
    volume.remount()
    limit = disk_usage(volume.store)
    with subprocess.Popen([DICTFS, "send", volume.path, "mon"], stdout=subprocess.PIPE) as sender:
        stream = sender.stdout.read(PAGE)
        for name in list(samples.KINDS)[::2]:
            (volume / name).write_bytes(b"overwritten")
        volume.recompress("default")
        stream += sender.stdout.read()
    assert sender.returncode == 0 and len(stream) < limit
    receive(folder / "copy", stream)
    dictfs("extract", folder / "copy", folder / "files")
    assert_same_tree(expected, folder / "files")


def test_send_refuses_a_terminal_and_reports_a_failed_write(source):
    with calls.opened("/dev/full", os.O_WRONLY) as full:
        assert "No space" in dictfs("send", source.path, "mon", stdout=full, status=1).stderr
    master, terminal = pty.openpty()
    try:
        assert "terminal" in dictfs("send", source.path, "mon", stdout=terminal, status=1).stderr
    finally:
        os.close(master)
        os.close(terminal)
