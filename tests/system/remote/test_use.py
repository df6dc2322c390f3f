"""The main paths of a store in a bucket."""

import os
import random
import shutil
import threading

import pytest
from support import samples
from support.checks import pages_by, wait_idly_until
from support.host import KIB, MIB, PAGE, wait_until
from support.program import dictfs
from support.remote import status, sync
from support.trees import assert_same_tree, describe, make_tree


def segment_bytes(volume):
    sizes = []
    for entry in os.scandir(volume.store):
        try:
            sizes.append(entry.stat().st_size if entry.name.endswith(".seg") else 0)
        except FileNotFoundError:
            continue
    return sum(sizes)


def test_a_filled_store_opens_elsewhere_with_its_snapshots_and_without_its_data(
    remote, proxy, volume
):
    make_tree(volume / "tree", files=20)
    secret = samples.noise(3 * MIB)
    (volume / "a-telling-name").write_bytes(secret)
    volume.snapshot("create", "before")
    before = describe(volume.path)
    (volume / "tree/sparse").write_bytes(b"changed")
    after = describe(volume.path)
    volume.unmount()
    remote.attach(volume.store)
    sync(volume)

    stored = b"".join(remote.ceph.get(name) for name in remote.sizes())
    for plain in (secret[PAGE : PAGE + 32], b"a-telling-name", b"dictfseg", b"battery"):
        assert plain not in stored
    for path in volume.store.iterdir():
        assert remote.ceph.secret.encode() not in path.read_bytes()
        assert b"battery" not in path.read_bytes()
    shutil.rmtree(volume.store)

    proxy.take_requests()
    other = remote.successor()
    assert sum(request.reply_bytes for request in proxy.take_requests()) < 300 * KIB
    assert_same_tree(after, other.path)
    assert_same_tree(before, other / ".snapshots/before")
    (other / "more").write_bytes(b"more")
    other.fsck()
    assert (remote.reader() / "more").read_bytes() == b"more"


@pytest.mark.time_limit(240)
def test_recompressing_in_the_background_downloads_nothing(remote, proxy):
    writer = remote.writer()
    (writer / "far").write_bytes(samples.text(2 * MIB))
    writer.flush()
    with open(writer / "far", "r+b", buffering=0) as file:
        for offset in range(0, 2 * MIB, 2 * PAGE):
            os.pwrite(file.fileno(), samples.text(PAGE, offset + 1), offset)
    writer.compact()
    writer.unmount()
    volume = remote.successor()
    volume.remount("mode=fast,background=default,background_after=1")
    proxy.take_requests()
    (volume / "near").write_bytes(samples.json_lines(64 * KIB))
    wait_idly_until(lambda: "lz4" not in pages_by(volume.stats("near"), "methods"), "the pass")
    assert sum(request.reply_bytes for request in proxy.take_requests()) < 100 * KIB


def test_recompressing_in_the_background_leaves_pages_whose_bases_are_evicted(remote, proxy):
    volume = remote.writer()
    content = bytearray(samples.noise(MIB))
    (volume / "base").write_bytes(content)
    volume.remount()
    (first_segment,) = volume.store.glob("*.seg")
    content[::PAGE] = bytes(MIB // PAGE)
    (volume / "similar").write_bytes(content)
    volume.flush()
    assert pages_by(volume.stats("similar"), "dictionaries")["similar"] > 200
    volume.unmount()
    first_segment.unlink()
    volume.mount("mode=fast,background=max,background_after=1")
    proxy.take_requests()
    (volume / "near").write_bytes(samples.text(64 * KIB))
    wait_idly_until(lambda: "lz4" not in pages_by(volume.stats("near"), "methods"), "the pass")
    assert sum(request.reply_bytes for request in proxy.take_requests()) < 100 * KIB
    assert (volume / "similar").read_bytes() == content


def test_readers_follow_at_each_mount_and_write_nothing(remote, proxy):
    writer = remote.writer("--max-lag", "1s")
    (writer / "file").write_text("one")
    wait_until(lambda: (now := status(writer)["remote"])["state_time"] and not now["behind"], "it")
    readers = [remote.reader(), remote.reader()]
    (writer / "file").write_text("two")
    writer.unmount()
    proxy.take_requests()
    readers[0].remount()
    assert [(reader / "file").read_text() for reader in readers] == ["two", "one"]
    with pytest.raises(OSError, match="Read-only"):
        (readers[0] / "new").touch()
    assert "mount it again" in sync(readers[0], status=1).stderr
    readers[0].fsck()
    assert "read-only view" in dictfs("compact", readers[0].store, status=1).stderr
    assert {request.method for request in proxy.take_requests()} == {"GET"}


def test_a_store_outgrows_its_local_size_and_is_read_back_by_range(remote, proxy):
    volume = remote.writer("--local-size", "16M")
    data = samples.noise(48 * MIB)
    peak = 0
    with open(volume / "file", "wb", buffering=0) as file:
        for offset in range(0, len(data), MIB):
            file.write(data[offset : offset + MIB])
            os.fsync(file.fileno())
            peak = max(peak, segment_bytes(volume))
    volume.unmount()
    assert peak <= 16 * MIB and volume.disk_usage() <= 16 * MIB
    # Pages that are still buffered at a manifest go twice, and timing decides how many those are.
    assert sum(request.sent_bytes for request in proxy.take_requests()) < 1.7 * len(data)

    volume.mount("ro")
    with open(volume / "file", "rb", buffering=0) as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
        offsets = [block * MIB + 77 * PAGE for block in random.Random(1).sample(range(30), 20)]
        for offset in offsets:
            assert os.pread(file.fileno(), PAGE, offset) == data[offset : offset + PAGE]
    requests = proxy.take_requests()
    # A record may lie across two parts of a segment.
    assert len(offsets) <= len(requests) <= len(offsets) + 1
    assert max(request.reply_bytes for request in requests) < 33 * KIB
    assert len({request.connection for request in requests}) <= 2

    assert (volume / "file").read_bytes() == data
    requests = proxy.take_requests()
    assert len(requests) < 300 and len({request.connection for request in requests}) > 1
    assert sum(request.reply_bytes for request in requests) < 1.3 * len(data)


def test_a_state_that_is_taken_under_a_busy_writer_is_one_that_the_store_was_in(remote):
    volume = remote.writer()
    done = threading.Event()

    def replace_again_and_again():
        for seed in range(10_000):
            (volume / "next").write_bytes(b"%08d" % seed + samples.noise(100 * KIB, seed))
            (volume / "next").rename(volume / "file")
            if done.is_set():
                return

    writer = threading.Thread(target=replace_again_and_again)
    writer.start()
    try:
        wait_until((volume / "file").exists, "the first version")
        sync(volume)
        reader = remote.reader()
        for _ in range(3):
            least = int((volume / "file").read_bytes()[:8])
            sync(volume)
            reader.remount()
            found = (reader / "file").read_bytes()
            assert int(found[:8]) >= least
            assert found[8:] == samples.noise(100 * KIB, int(found[:8]))
    finally:
        done.set()
        writer.join()
    reader.fsck()


def test_garbage_goes_after_the_grace_period_and_not_before(remote):
    volume = remote.writer("--local-size", "8M")
    for name in range(24):
        (volume / str(name)).write_bytes(samples.noise(MIB // 2, name))
    sync(volume)
    readers = [remote.reader(), remote.reader()]
    for name in range(0, 24, 2):
        (volume / str(name)).write_bytes(samples.noise(MIB // 2, f"new {name}"))
    expected = describe(volume.path)
    volume.compact()
    sync(volume)
    assert (readers[0] / "0").read_bytes() == samples.noise(MIB // 2, 0)
    assert sum(remote.sizes().values()) > 18 * MIB

    volume.unmount()
    remote.ceph.put(remote.prefix + "objects/notes.txt", b"not ours")
    remote.attach(volume.store, "--grace", "0")
    sync(volume)
    assert sum(remote.sizes().values()) < 1.3 * 12 * MIB
    assert remote.prefix + "objects/notes.txt" in remote.sizes()
    with pytest.raises(OSError):
        (readers[1] / "0").read_bytes()
    assert "grace period is over; mount again" in readers[1].log()
    readers[1].remount()
    assert_same_tree(expected, readers[1].path)


def test_many_syncs_leave_few_objects(remote):
    volume = remote.writer("--grace", "0")
    for number in range(20):
        (volume / str(number)).write_bytes(samples.noise(PAGE, number))
        sync(volume)
    # Each sync adds a part to the data and one to the rows, until those are joined.
    assert len(remote.sizes()) < 35
    assert_same_tree(volume.path, remote.reader().path)


def test_a_new_passphrase_rewrites_no_data(remote, folder):
    volume = remote.writer()
    (volume / "file").write_text("text")
    sync(volume)
    objects = remote.sizes("objects/")
    new = folder / "new key"
    new.write_text("another")
    dictfs("remote", "passphrase", remote.url, "--key-file", remote.key_file, "--new-key-file", new)
    assert remote.sizes("objects/") == objects and len(remote.sizes("keys/")) == 1
    assert "passphrase is wrong" in remote.open(folder / "other", status=1).stderr
    remote.key_file = new
    (volume / "file").write_text("later")
    sync(volume)
    assert (remote.reader() / "file").read_text() == "later"
