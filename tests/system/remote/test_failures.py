"""Rival writers, a bad network, kills, and damage in the bucket."""

import dataclasses
import errno
import itertools
import os
import shutil
import subprocess
import threading
import time

import pytest
from support import calls, samples
from support.host import KIB, MIB, PAGE, wait_until
from support.program import DICTFS, dictfs, dictfs_json
from support.proxy import error
from support.remote import NO_TIMER, status, sync


def is_manifest_put(request):
    return request.method == "PUT" and "/manifests/" in request.path


def test_a_writer_that_was_taken_over_stops_and_keeps_its_data(remote):
    old = remote.writer("--grace", "0", *NO_TIMER)
    (old / "shared").write_text("shared")
    sync(old)
    new = remote.successor(*NO_TIMER)
    # This also frees the number that the old writer would use next.
    for text in ("first", "second"):
        (new / "new").write_text(text)
        sync(new)
    (old / "late").write_text("late")
    objects = remote.sizes()
    assert "another writer has taken over" in sync(old, status=1).stderr
    assert remote.sizes().keys() <= objects.keys() | remote.sizes("manifests/").keys()
    with pytest.raises(OSError, match="Read-only"):
        (old / "later").write_text("later")
    assert not status(old)["healthy"]
    old.remount()
    assert (old / "late").read_text() == "late"
    assert sorted(os.listdir(remote.reader().path)) == ["new", "shared"]


@pytest.mark.parametrize("grace", ["1h", "0"])
def test_of_two_copies_of_a_folder_one_wins_even_at_the_last_moment(remote, proxy, grace):
    first = remote.writer("--grace", grace, *NO_TIMER)
    first.unmount()
    second = remote.new_volume(mount=False)
    shutil.copytree(first.store, second.store)
    for volume, name in ((first, "first"), (second, "second")):
        (volume.mount() / name).write_text(name)

    def let_the_second_overtake(request, forward):
        if is_manifest_put(request):
            proxy.pass_all()
            for _ in range(3):
                os.utime(second / "second")
                sync(second)
        return forward(request)

    proxy.rule = let_the_second_overtake
    assert "another writer has taken over" in sync(first, status=1).stderr
    reader = remote.reader()
    assert os.listdir(reader.path) == ["second"] and (reader / "second").read_text() == "second"
    assert (first / "first").read_text() == "first"


def test_errors_resets_and_cut_replies_are_tried_again(remote, proxy):
    faults = itertools.cycle(
        [
            lambda request, forward: error(409, "ConditionalRequestConflict"),
            lambda request, forward: error(429, "TooManyRequests"),
            lambda request, forward: error(500, "InternalError"),
            lambda request, forward: error(503, "SlowDown"),
            lambda request, forward: None,
            lambda request, forward: forward(request) and None,
            lambda request, forward: dataclasses.replace(forward(request), is_cut=True),
        ]
    )
    failed = set()

    def fail_each_once(request, forward):
        key = (request.method, request.path, request.headers.get("range"))
        failed.symmetric_difference_update([key])
        return next(faults)(request, forward) if key in failed else forward(request)

    proxy.rule = fail_each_once
    volume = remote.writer()
    data = samples.noise(MIB)
    (volume / "file").write_bytes(data)
    sync(volume)
    assert (remote.reader() / "file").read_bytes() == data


def test_a_manifest_whose_reply_timed_out_is_known_as_ones_own(remote, proxy, monkeypatch):
    volume = remote.new_volume(mount=False)
    remote.attach(volume.store, *NO_TIMER)
    monkeypatch.setenv("DICTFS_S3_TIMEOUT", "2")
    volume.mount()
    released = threading.Event()

    def swallow_the_reply(request, forward):
        reply = forward(request)
        if is_manifest_put(request):
            proxy.pass_all()
            released.wait(60)
        return reply

    proxy.rule = swallow_the_reply
    (volume / "file").write_text("text")
    assert "timed out" in sync(volume, status=1).stderr
    released.set()
    wait_until(lambda: sync(volume, status=None).returncode == 0, "a sync")
    assert status(volume)["remote"]["role"] == "writer"


def test_after_a_kill_at_any_request_the_bucket_opens_and_the_writer_goes_on(remote, proxy):
    """Takes every fourth request, unless DICTFS_EVERY_KILL is set."""
    volume = remote.writer("--grace", "0")
    (volume / "confirmed").write_bytes(b"confirmed")
    volume.unmount()
    reader = remote.reader()
    step = 1 if os.environ.get("DICTFS_EVERY_KILL") else 4
    for fatal in itertools.count(0, step):
        dictfs("snapshot", "create", volume.store, f"before-{fatal}")
        volume.mount()
        (volume / "file").write_bytes(samples.noise(20 * KIB, fatal))
        calls.fsync(volume / "file")
        volume.kill()
        count = itertools.count()
        started = threading.Event()

        def kill_at_its_turn(request, forward):
            reply = forward(request)
            if next(count) == fatal:
                started.wait()
                process.kill()
            return reply

        proxy.rule = kill_at_its_turn
        process = subprocess.Popen([DICTFS, "remote", "sync", volume.store])
        started.set()
        outcome = process.wait()
        proxy.pass_all()
        reader.remount()
        assert (reader / "confirmed").read_bytes() == b"confirmed"
        assert (reader / f".snapshots/before-{fatal}").exists()
        versions = [samples.noise(20 * KIB, seed) for seed in (fatal, fatal - step)]
        if fatal > 0 or (reader / "file").exists():
            assert (reader / "file").read_bytes() in versions[: 1 if outcome == 0 else 2]
        if outcome == 0:
            break
        assert outcome == -9
    assert fatal > 10 and "newest" not in reader.log()
    reader.fsck()
    volume.fsck()


def test_without_the_bucket_local_data_stays_and_the_rest_fails_clearly(remote, proxy, monkeypatch):
    volume = remote.writer("--local-size", "8M")
    old = samples.noise(12 * MIB)
    (volume / "old").write_bytes(old)
    sync(volume)
    volume.unmount()
    monkeypatch.setenv("DICTFS_S3_TIMEOUT", "1")
    proxy.rule = lambda request, forward: None
    volume.mount()
    with pytest.raises(OSError), open(volume / "old", "rb") as file:
        file.read(PAGE)
    assert "is unreachable" in volume.log()

    written = 0
    with pytest.raises(OSError) as refusal:
        for written in range(20):
            # The first is a copy of evicted data, which must not be looked at.
            data = samples.noise(MIB, written) if written else old[:MIB]
            (volume / str(written)).write_bytes(data)
            calls.fsync(volume / str(written))
    assert refusal.value.errno == errno.ENOSPC and 4 <= written <= 8
    assert "is unreachable" in sync(volume, status=1).stderr
    report = status(volume)
    assert not report["healthy"] and report["remote"]["pending_bytes"] > 3 * MIB
    volume.remount()
    assert (volume / "1").read_bytes() == samples.noise(MIB, 1)
    volume.unmount()
    assert "is unreachable" in dictfs("fsck", "--repair", volume.store, status=8).stderr

    proxy.pass_all()
    monkeypatch.delenv("DICTFS_S3_TIMEOUT")
    (volume.mount() / "more").write_bytes(samples.noise(8 * MIB, "more"))
    assert (volume / "old").read_bytes() == old
    volume.fsck()


def test_writes_wait_for_an_upload_that_is_slow_and_still_moves(remote, proxy, monkeypatch):
    volume = remote.new_volume(mount=False)
    remote.attach(volume.store, "--local-size", "4M")
    monkeypatch.setenv("DICTFS_S3_TIMEOUT", "3")
    volume.mount()
    # Six time-outs. Only a reply can be made to trickle, as the kernel swallows a request whole.
    slow_until = time.monotonic() + 18

    def trickle(request, forward):
        reply = forward(request)
        if request.method == "PUT" and (left := slow_until - time.monotonic()) > 0:
            return dataclasses.replace(reply, body=bytes(60 * KIB), seconds=left)
        return reply

    proxy.rule = trickle
    for name in range(6):
        (volume / str(name)).write_bytes(samples.noise(MIB, name))
        calls.fsync(volume / str(name))
    assert "refused" not in volume.log()


def test_nothing_is_evicted_once_the_bucket_has_lost_the_store(remote, monkeypatch):
    volume = remote.writer("--local-size", "16M")
    data = samples.noise(3 * MIB)
    (volume / "old").write_bytes(data)
    volume.unmount()
    assert status(volume)["remote"]["evicted_bytes"] == 0
    remote.empty()
    monkeypatch.setenv("DICTFS_S3_TIMEOUT", "3")
    volume.mount()
    wait_until(lambda: "nothing is uploaded or evicted" in volume.log(), "the message")
    with pytest.raises(OSError, match="No space"):
        for name in range(20):
            (volume / str(name)).write_bytes(samples.noise(MIB, name))
            calls.fsync(volume / str(name))
    volume.remount()
    assert (volume / "old").read_bytes() == data


def flip(data, start, end):
    return data[:start] + bytes(byte ^ 1 for byte in data[start:end]) + data[end:]


@pytest.fixture
def filled(remote):
    """A store with one file in one segment, which the bucket has too. It is not mounted."""
    volume = remote.new_volume()
    volume.data = samples.noise(MIB)
    (volume / "file").write_bytes(volume.data)
    volume.unmount()
    remote.attach(volume.store, "--grace", "0")
    sync(volume)
    return volume


def test_altered_moved_and_missing_objects_are_named_and_never_read_as_data(remote, filled, folder):
    name = remote.largest_object()
    sound = remote.ceph.get(name)
    piece = 16 * KIB + 16
    reader = remote.reader()
    for content, cause in (
        (flip(sound, 0, 300 * KIB), "altered"),
        (sound[piece:] + sound[:piece], "altered"),
        (sound[: 100 * KIB], "altered"),
        (None, "missing"),
    ):
        remote.ceph.put(name, content) if content else remote.ceph.delete(name)
        reader.remount()
        seen = len(reader.log())
        with pytest.raises(OSError, match="Input/output"):
            (reader / "file").read_bytes()
        assert name in reader.log()[seen:] and cause in reader.log()[seen:]

    remote.ceph.put(name, flip(sound, 5000, 5001))
    reader.remount()
    assert (reader / "file").read_bytes() == filled.data

    newest = max(remote.sizes("manifests/"))
    remote.ceph.put(newest[:-1] + "9", remote.ceph.get(newest))
    assert "has been altered" in remote.open(folder / "other", status=1).stderr
    assert not (folder / "other").exists()


def test_scrub_heals_the_bucket_from_the_folder(remote, filled):
    assert dictfs_json("scrub", filled.store, "--remote")["clean"]
    for name in remote.sizes("objects/"):
        remote.ceph.put(name, flip(remote.ceph.get(name), 0, 300 * KIB))
    assert dictfs_json("scrub", filled.store)["clean"]
    problems = dictfs_json("scrub", filled.store, "--remote", status=1)["problems"]
    assert len(problems) == 3 and all(problem["healed"] for problem in problems)
    remote.ceph.delete(*remote.sizes("keys/"))
    assert "key is missing" in dictfs("scrub", filled.store, "--remote", status=4).stdout
    remote.attach(filled.store)
    assert (remote.reader() / "file").read_bytes() == filled.data


def test_scrub_heals_the_folder_from_the_bucket(remote, filled):
    (segment,) = filled.store.glob("*.seg")
    sound = segment.read_bytes()
    for damaged in (flip(sound, 0, 500 * KIB), sound[:PAGE], None):
        segment.write_bytes(damaged) if damaged else segment.unlink()
        assert dictfs_json("scrub", filled.store, status=1)["repaired"]
        assert segment.read_bytes() == sound


def test_scrub_mends_an_evicted_segment_with_its_parity_or_names_the_loss(remote, filled):
    volume = remote.successor()
    name = remote.largest_object()
    remote.ceph.put(name, flip(remote.ceph.get(name), 5000, 5001))
    assert dictfs_json("scrub", volume.path, "--remote", status=1)["repaired"]
    sync(volume)
    assert name not in remote.sizes()

    volume = remote.successor()
    remote.ceph.delete(remote.largest_object())
    report = dictfs("scrub", volume.path, "--remote", status=4).stdout
    assert "is missing" in report and "/file" in report


def test_an_emptied_bucket_or_a_lost_remote_file_never_passes_for_damage(remote, filled):
    reader = remote.reader()
    reader.unmount()
    remote.empty()
    assert "emptied or rolled back" in sync(filled, status=1).stderr
    assert "does not hold this store" in dictfs("fsck", reader.store, status=8).stderr

    record = filled.store / "remote"
    record.write_bytes(flip(record.read_bytes(), 0, PAGE))
    dictfs("fsck", filled.store)
    record.unlink()
    assert "remote is missing" in dictfs("fsck", "--repair", filled.store, status=8).stderr


@pytest.mark.parametrize("more_states", [0, 2])
def test_a_new_store_in_an_emptied_prefix_is_left_alone(remote, filled, more_states):
    old = remote.successor()
    old.unmount()
    number = status(old)["remote"]["manifest"]
    remote.empty()
    new = remote.writer(*NO_TIMER)
    while status(new)["remote"]["manifest"] < number + more_states:
        (new / "file").write_text("new")
        sync(new)
    objects = remote.sizes()
    assert "holds another store" in sync(old, status=1).stderr
    assert status(old)["remote"]["role"] == "writer"
    assert "does not hold this store" in dictfs("fsck", "--repair", old.store, status=8).stderr
    assert remote.sizes() == objects


def test_scrub_replaces_a_damaged_manifest(remote, filled):
    newest = max(remote.sizes("manifests/"))
    remote.ceph.put(newest, flip(remote.ceph.get(newest), 20, 21))
    assert dictfs_json("scrub", filled.store, "--remote", status=1)["repaired"]
    assert (remote.reader() / "file").read_bytes() == filled.data
