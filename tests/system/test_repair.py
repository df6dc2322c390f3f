"""Damage as a user meets it: on a mount, and through fsck and extract."""

import errno
import os
import stat

import pytest
from support import samples
from support.host import MIB, PAGE
from support.needs import need_programs, need_root
from support.program import DICTFS, dictfs, dictfs_json, run
from support.trees import assert_same_tree, describe, make_tree

ODD_NAME = os.fsdecode(b"odd\n\x1b[31m\xff")


def flip(path, offset):
    with open(path, "r+b") as file:
        file.seek(offset)
        byte = file.read(1)[0]
        file.seek(offset)
        file.write(bytes([byte ^ 1]))


def contents(store):
    return {path.name: path.read_bytes() for path in store.iterdir()}


def damage_third_page(volume, name):
    """Stores a file and unmounts. Returns what it holds once the damaged page is a hole.

    The segment loses its parity too, which would make up for the damage.
    """
    content = samples.noise(5 * PAGE, 1)
    (volume / name).write_bytes(content)
    (volume / "other").write_bytes(b"unharmed")
    volume.snapshot("create", "before")
    volume.unmount()
    (segment,) = volume.store.glob("*.seg")
    flip(segment, segment.read_bytes().index(content[2 * PAGE:][:64]))
    os.truncate(segment, segment.read_bytes().index(b"dictfend"))
    return content[:2 * PAGE] + bytes(PAGE) + content[3 * PAGE:]


def test_a_damaged_page_reads_as_eio_until_repair_makes_it_a_hole(volume):
    expected = damage_third_page(volume, "file")
    volume.mount()
    with open(volume / "file", "rb", buffering=0) as file:
        assert os.pread(file.fileno(), PAGE, 4 * PAGE) == expected[4 * PAGE:]
        with pytest.raises(OSError) as failure:
            os.pread(file.fileno(), PAGE, 2 * PAGE)
    assert failure.value.errno == errno.EIO
    assert "checksum mismatch" in volume.log()
    assert "already mounted" in dictfs("fsck", volume.store, status=8).stderr
    volume.unmount()

    before = contents(volume.store)
    for flags in ([], ["-n", "-f"], ["-a"], ["-p"]):
        output = dictfs("fsck", *flags, volume.store, status=4).stdout
        assert "\n/file: 1 page cannot be read; lost bytes 8192-12287\n" in output
        assert "\n/.snapshots/before/file: " in output
    assert contents(volume.store) == before
    assert "lost bytes 8192-12287" in dictfs("fsck", "-y", volume.store, status=1).stdout
    volume.fsck()
    volume.mount()
    assert (volume / "file").read_bytes() == expected
    assert (volume / ".snapshots/before/file").read_bytes() == expected


def test_a_stretch_of_damage_is_mended_as_it_is_read(volume):
    content = samples.noise(3 * MIB)
    (volume / "file").write_bytes(content)
    volume.unmount()
    (segment,) = volume.store.glob("*.seg")
    with open(segment, "r+b") as file:
        file.seek(MIB + 100)
        file.write(bytes(64 * 1024))
    assert "parity makes up for it" in dictfs("fsck", volume.store, status=4).stdout
    assert (volume.mount() / "file").read_bytes() == content
    volume.fsck()


def test_a_lost_database_is_rebuilt(volume):
    expected = describe(make_tree(volume / "tree"))
    volume.snapshot("create", "kept")
    volume.unmount()
    (volume.store / "metadata.mdb").unlink()
    assert "fsck --repair" in dictfs("mount", volume.store, volume.path, status=1).stderr
    dictfs("fsck", "--preen", volume.store, status=1)
    assert_same_tree(expected, volume.mount() / "tree")
    assert_same_tree(expected, volume / ".snapshots/kept/tree")
    volume.fsck()


def test_odd_names_stay_text_in_reports(volume):
    damage_third_page(volume, ODD_NAME)
    assert "/odd\\x0a\\x1b[31m\\xff: " in dictfs("fsck", volume.store, status=4).stdout
    report = dictfs_json("fsck", volume.store, "--repair", status=1)
    assert (report["clean"], report["repaired"], report["kept_database"]) == (False, True, None)
    assert report["checked"]["pages"] == 6
    assert {
        "kind": "data",
        "text": "1 page cannot be read",
        "path": "/odd\n\x1b[31m\\xff",
        "loss": True,
        "lost_ranges": [{"offset": 2 * PAGE, "length": PAGE}],
    } in report["problems"]
    assert dictfs_json("fsck", volume.store)["problems"] == []


def test_mount_refuses_a_damaged_database_which_preening_mends(volume, folder):
    expected = describe(make_tree(volume.path))
    volume.unmount()
    flip(volume.store / "metadata.mdb", 16)
    assert "fsck --repair" in dictfs("mount", volume.store, volume.path, status=1).stderr
    (folder / "fsck.dictfs").symlink_to(DICTFS)
    run(folder / "fsck.dictfs", "-a", volume.store, status=1)
    assert_same_tree(expected, volume.mount().path)


def test_fsck_says_why_it_cannot_check(volume, folder):
    volume.unmount()
    assert "no dictfs store" in dictfs("fsck", folder / "absent", status=8).stderr
    dictfs("fsck", "-n", "-y", volume.store, status=16)
    for path in [volume.store / "metadata.mdb", *volume.store.glob("*.meta")]:
        path.unlink()
    before = contents(volume.store)
    assert "no usable metadata" in dictfs("fsck", "--repair", volume.store, status=8).stderr
    assert contents(volume.store) == before


def test_extract_keeps_all_that_a_file_has(volume, folder):
    need_root()
    need_programs("setfacl")
    make_tree(volume.path)
    (volume / ODD_NAME).write_bytes(b"odd")
    os.chown(volume / ODD_NAME, 1234, 5678)
    os.chmod(volume / ODD_NAME, 0o6755)
    os.chown(volume / "src/symbolic link", 4321, 8765, follow_symlinks=False)
    os.mknod(volume / "device", stat.S_IFCHR | 0o640, os.makedev(300, 70000))
    os.setxattr(volume / "docs", "user.dictfs.mode", b"max")
    run("setfacl", "-m", "u:1234:r", volume / "sparse", volume / "fifo")
    run("setfacl", "-d", "-m", "g:5678:rx", volume / "src")
    volume.remount()
    expected = describe(volume.path)
    volume.unmount()
    dictfs("extract", volume.store, folder / "out")
    assert_same_tree(expected, folder / "out")
    assert (folder / "out/sparse").stat().st_blocks * 512 < MIB / 8


def test_extract_takes_paths_also_in_snapshots(volume, folder):
    (volume / "a/b").mkdir(parents=True)
    for name in ("a/b/wanted", "a/unwanted"):
        (volume / name).write_text("old")
    volume.snapshot("create", "monday")
    (volume / "a/b/wanted").write_text("new")
    volume.unmount()
    out = folder / "out"
    assert '"a/absent"' in dictfs("extract", volume.store, out, "a/absent", status=1).stderr
    inside = volume.store / "out"
    assert "inside the store" in dictfs("extract", volume.store, inside, status=1).stderr
    assert not out.exists()
    dictfs("extract", volume.store, out, "../a/b", "/.snapshots/monday/a/b/wanted")
    files = {str(p.relative_to(out)): p.read_text() for p in out.rglob("*") if p.is_file()}
    assert files == {"a/b/wanted": "new", ".snapshots/monday/a/b/wanted": "old"}


def test_extract_neither_overwrites_nor_follows_links(volume, folder):
    (volume / "folder").mkdir()
    for name in ("folder/inner", "linked", "present", "fresh"):
        (volume / name).write_text("stored")
    volume.unmount()
    out, outside = folder / "out", folder / "outside"
    out.mkdir()
    outside.mkdir()
    (out / "folder").symlink_to(outside)
    (out / "linked").symlink_to(outside / "target")
    (out / "present").write_text("mine")
    errors = dictfs("extract", volume.store, out, status=1).stderr
    assert all(f"/{name}: it exists" in errors for name in ("folder", "linked", "present"))
    assert list(outside.iterdir()) == []
    assert ((out / "present").read_text(), (out / "fresh").read_text()) == ("mine", "stored")


def test_extract_lists_the_bytes_that_it_could_not_save(volume, folder):
    expected = damage_third_page(volume, "file")
    errors = dictfs("extract", volume.store, folder / "out", status=1).stderr
    assert "/file: " in errors and "lost bytes 8192-12287" in errors
    assert (folder / "out/file").read_bytes() == expected
    assert (folder / "out/other").read_bytes() == b"unharmed"
