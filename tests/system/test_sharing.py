"""Clones, snapshots and deduplication."""

import errno
import os
import shutil

from support import calls, samples
from support.checks import assert_content, fails_with
from support.host import MIB, PAGE
from support.program import run
from support.trees import assert_same_tree, describe, make_tree


def settled_bytes(volume):
    """The checked and compacted store's size. Leaves it mounted again."""
    volume.fsck()
    volume.compact()
    size = volume.disk_usage()
    volume.mount()
    return size


def test_a_clone_a_snapshot_and_a_duplicate_cost_almost_nothing(new_volume):
    data = samples.json_lines(4 * MIB) + samples.noise(4 * MIB)
    alone, shared = new_volume(), new_volume("dedup")
    (alone / "file").write_bytes(data)
    alone.unmount()
    (shared / "file").write_bytes(data)
    run("cp", shared / "file", shared / "clone")
    shared.snapshot("create", "then")
    (shared / "duplicate").write_bytes(data)
    shared.fsck()
    assert shared.disk_usage() <= 1.08 * alone.disk_usage()

    shared.mount().recompress("default")
    assert settled_bytes(shared) <= 1.08 * alone.disk_usage()
    for name in ("file", "clone", "duplicate"):
        assert_content(shared / name, data)
        (shared / name).unlink()
    assert settled_bytes(shared) > 4 * MIB
    assert_content(shared / ".snapshots/then/clone", data)
    shared.snapshot("delete", "then")
    assert settled_bytes(shared) < MIB


def test_writing_to_a_clone_or_its_source_changes_that_file_alone(volume):
    data = samples.noise(4 * MIB + 100)
    (volume / "source").write_bytes(data)
    single_bytes = settled_bytes(volume)
    run("cp", volume / "source", volume / "clone")
    expected = {"source": bytearray(data), "clone": bytearray(data)}
    for name, offset in (("source", 5000), ("clone", MIB), ("clone", len(data))):
        with calls.opened(volume / name) as file:
            os.pwrite(file, b"changed", offset)
        expected[name][offset:offset + 7] = b"changed"
    assert settled_bytes(volume) < 1.03 * single_bytes
    assert_content(volume / "source", expected["source"])
    (volume / "source").unlink()
    assert settled_bytes(volume) < 1.03 * single_bytes
    assert_content(volume / "clone", expected["clone"])


def test_a_page_can_be_shared_a_million_times(volume):
    page = samples.noise(PAGE)
    with calls.opened(volume / "file") as file:
        os.write(file, page)
        for size in (PAGE << doubling for doubling in range(20)):
            assert calls.copy_range(file, file, size, 0, size) == size
    volume.remount()
    with calls.opened(volume / "file") as file:
        assert os.pread(file, 2 * PAGE, (2**20 - 1) * PAGE) == page
        os.ftruncate(file, PAGE)
    assert settled_bytes(volume) < MIB
    assert_content(volume / "file", page)


def test_dedup_costs_little_without_duplicates_and_finds_them_after_a_remount(new_volume):
    data = samples.text(4 * MIB)
    plain, deduplicated = new_volume(), new_volume("dedup")
    for volume in (plain, deduplicated):
        (volume / "file").write_bytes(data)
    single_bytes = settled_bytes(deduplicated)
    assert single_bytes < 1.04 * settled_bytes(plain)

    pages = [data[offset:offset + PAGE] for offset in range(0, len(data), PAGE)]
    (deduplicated / "reversed").write_bytes(b"".join(reversed(pages)))
    assert settled_bytes(deduplicated) < 1.04 * single_bytes
    assert_content(deduplicated / "reversed", b"".join(reversed(pages)))


def test_a_snapshot_keeps_the_tree_as_it_was_and_stays_out_of_listings(volume):
    expected = describe(make_tree(volume.path))
    volume.snapshot("create", "before")
    shutil.rmtree(volume / "src")
    (volume / "sparse").write_bytes(b"overwritten")
    os.setxattr(volume / "sparse", "user.note", b"changed")
    (volume / "docs").rename(volume / "moved")
    volume.compact()
    for _ in ("as written", "after a remount"):
        assert_same_tree(expected, volume / ".snapshots/before")
        assert ".snapshots" not in os.listdir(volume.path)
        assert os.listdir(volume / ".snapshots") == ["before"]
        volume.remount()
    volume.unmount()
    volume.snapshot("restore", "before")
    volume.fsck()
    assert_same_tree(expected, volume.mount().path)


def test_a_file_copied_out_of_a_snapshot_outlives_it(volume):
    data = samples.noise(2 * MIB + 1)
    (volume / "file").write_bytes(data)
    volume.snapshot("create", "backup")
    (volume / "file").unlink()
    run("cp", volume / ".snapshots/backup/file", volume / "file")
    assert settled_bytes(volume) < 3 * MIB
    volume.snapshot("delete", "backup")
    assert settled_bytes(volume) > 2 * MIB
    assert_content(volume / "file", data)


def test_a_name_shows_its_new_snapshot_at_once(volume):
    kept = volume / ".snapshots/daily/file"
    for text in ("Monday", "Tuesday"):
        assert not kept.parent.exists()
        assert os.listdir(volume / ".snapshots") == []
        (volume / "file").write_text(text)
        volume.snapshot("create", "daily")
        assert kept.read_text() == text
        assert os.listdir(volume / ".snapshots") == ["daily"]
        volume.snapshot("delete", "daily")


def test_nothing_in_a_snapshot_can_be_changed(volume):
    (volume / "file").write_text("content")
    (volume / "directory").mkdir()
    volume.snapshot("create", "frozen")
    top = volume / ".snapshots/frozen"
    for change in (
        lambda: open(top / "file", "ab"),
        lambda: open(top / "file", "wb"),
        lambda: os.truncate(top / "file", 0),
        lambda: os.chmod(top / "file", 0o600),
        lambda: os.utime(top / "file"),
        lambda: os.setxattr(top / "file", "user.note", b""),
        lambda: os.unlink(top / "file"),
        lambda: os.rmdir(top / "directory"),
        lambda: os.rename(top / "file", volume / "out"),
        lambda: os.rename(volume / "file", top / "in"),
        lambda: os.link(volume / "file", top / "in"),
        lambda: os.mknod(top / "new"),
        lambda: os.mkdir(volume / ".snapshots/new"),
        lambda: os.rename(volume / ".snapshots", volume / "out"),
    ):
        with fails_with(errno.EROFS):
            change()
    assert (top / "file").read_text() == "content"
