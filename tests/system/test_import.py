"""import, into stores that are mounted and that are not."""

import os
import shutil
import stat

import pytest
from support import samples
from support.host import MIB
from support.needs import need_programs, need_root
from support.program import DICTFS, dictfs, dictfs_json, run
from support.trees import assert_same_tree, describe, make_tree


@pytest.fixture
def tree(folder):
    return make_tree(folder / "tree", files=25)


def test_import_makes_a_store_and_extract_undoes_it(folder, tree):
    (tree / os.fsdecode(b"odd \xff\n")).write_bytes(samples.text(3 * MIB + 5))
    os.setxattr(tree / "docs", "user.dictfs.mode", b"max")
    tree.chmod(0o751)
    report = dictfs_json("import", tree, folder / "store")
    assert (report["entries"], report["problems"]) == (len(describe(tree)), [])
    dictfs("fsck", folder / "store")
    dictfs("extract", folder / "store", folder / "out")
    assert_same_tree(tree, folder / "out")
    top, copy = tree.stat(), (folder / "out").stat()
    assert (copy.st_mode, copy.st_mtime_ns) == (top.st_mode, top.st_mtime_ns)
    assert (folder / "out/sparse").stat().st_blocks * 512 < MIB


def test_an_empty_folder_becomes_a_store_unless_it_is_in_a_mount(folder, tree, volume):
    for target in (folder / "empty", volume / "empty"):
        target.mkdir()
        dictfs("import", tree, target)
    assert_same_tree(tree, volume / "empty")
    dictfs("extract", folder / "empty", folder / "out")
    assert_same_tree(tree, folder / "out")


@pytest.mark.parametrize("path", ["lost+found", "lost+found/new"])
def test_a_host_folder_in_a_store_does_not_become_a_second_store(folder, tree, path):
    dictfs("init", folder / "store")
    (folder / "store/lost+found").mkdir()
    dictfs("import", tree, folder / "store" / path)
    assert os.listdir(folder / "store/lost+found") == []
    dictfs("extract", folder / "store", folder / "out")
    assert_same_tree(tree, folder / "out" / path)


def test_a_mount_shows_the_files_at_once_and_keeps_them_through_a_kill(tree, volume):
    (volume / "old").mkdir()
    assert not (volume / "old/new").exists() and os.listdir(volume / "old") == []
    dictfs("import", tree, volume / "old", "new/place")
    assert os.listdir(volume / "old") == ["new"]
    assert_same_tree(tree, volume / "old/new/place")
    volume.kill()
    volume.fsck()
    assert_same_tree(tree, volume.mount() / "old/new/place")


def test_a_second_import_adds_what_is_missing_and_replaces_nothing(tree, volume):
    dictfs("import", tree, volume.path)
    (volume / "fifo").unlink()
    again = dictfs_json("import", tree, volume.store)
    assert (again["entries"], again["problems"]) == (1, [])
    # Only the content tells it from the source's, and only where that has a hole.
    times = (tree / "sparse").stat()
    with open(volume / "sparse", "r+b") as file:
        file.write(b"mine")
    os.utime(volume / "sparse", ns=(times.st_atime_ns, times.st_mtime_ns))
    problems = dictfs_json("import", tree, volume.path, status=1)["problems"]
    assert "/sparse" in [problem["path"] for problem in problems]
    assert (volume / "sparse").read_bytes().startswith(b"mine")


def test_a_store_and_its_mount_inside_the_source_are_left_out(volume):
    (volume.path.parent / "file").write_text("content")
    dictfs("import", volume.path.parent, volume.path)
    assert sorted(os.listdir(volume.path)) == ["file", "mount.log"]
    assert "in that store already" in dictfs("import", volume.path, volume.store, status=1).stderr


def test_bad_places_are_refused(folder, tree, volume):
    (volume / "file").touch()
    volume.snapshot("create", "one")
    assert "another file" in dictfs("import", tree, volume.path, "file/below", status=1).stderr
    assert "read-only" in dictfs("import", tree, volume / ".snapshots/one", status=1).stderr
    assert "neither" in dictfs("import", volume.path, tree, status=1).stderr
    assert "does not exist" in dictfs("import", folder / "typo", folder / "new", status=1).stderr
    assert not (folder / "new").exists()


def test_a_full_disk_stops_it_and_leaves_only_whole_files(folder, new_disk, new_volume):
    (folder / "tree").mkdir()
    (folder / "tree/a").write_text("fits")
    (folder / "tree/b").write_bytes(samples.noise(20 * MIB))
    volume = new_volume(store=new_disk(16 * MIB).path / "store")
    assert "/b: " in dictfs("import", folder / "tree", volume.path, status=1).stderr
    assert os.listdir(volume.path) == ["a"]
    volume.fsck()


def test_flags_devices_and_acls_survive_import_pack_and_extract(folder, new_disk):
    need_programs("chattr", "lsattr", "setfacl")
    disk = new_disk(32 * MIB).path
    tree = make_tree(disk / "tree", files=3)
    os.mknod(tree / "device", stat.S_IFCHR | 0o600, os.makedev(1, 3))
    os.chown(tree / "src", 123, 456)
    run("setfacl", "-m", "u:123:r,d:g:456:rx", tree / "docs")
    flags = {"sparse": "i", "docs": "ad", "src": "iA"}
    for name, letters in flags.items():
        run("chattr", "+" + letters, tree / name)
    dictfs("import", tree, folder / "store")
    dictfs("pack", folder / "store", folder / "image", "--mode", "fast")
    dictfs("extract", folder / "image", disk / "out")
    assert_same_tree(tree, disk / "out")
    for name, letters in flags.items():
        shown = run("lsattr", "-d", disk / "out" / name).stdout.split()[0]
        assert set(shown) - set("-e") == set(letters)


def test_an_ordinary_user_owns_the_copies_without_their_privileges(folder):
    need_root()
    program = shutil.copy(DICTFS, folder)
    os.chown(folder, 65534, 65534)
    (folder / "tree").mkdir()
    (folder / "tree/tool").touch()
    (folder / "tree/tool").chmod(0o6755)
    user = {"user": 65534, "group": 65534, "extra_groups": []}
    output = run(program, "import", folder / "tree", folder / "store", **user).stdout
    assert "The owner or group of 2 entries" in output
    dictfs("extract", folder / "store", folder / "out")
    status = (folder / "out/tool").stat()
    assert (status.st_uid, stat.S_IMODE(status.st_mode)) == (65534, 0o755)
