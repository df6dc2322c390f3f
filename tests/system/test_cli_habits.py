"""The command line says what it did, and takes what people are used to typing."""

import json
import os
import re

import pytest
from support import samples
from support.checks import pages_by
from support.host import KIB
from support.needs import need_fuse
from support.program import DICTFS, dictfs, dictfs_json, run


def snapshot_names(volume):
    return [entry["name"] for entry in dictfs_json("snapshot", "list", volume.target)["snapshots"]]


def test_mount_says_when_it_makes_a_store_or_hides_files(folder):
    need_fuse()
    (folder / "mount").mkdir()
    said = []
    for step in range(3):
        result = dictfs("mount", "store", "mount", cwd=folder)
        dictfs("unmount", folder / "mount")
        said.append(result.stderr)
        assert not result.stdout
        if step == 1:
            (folder / "mount/letter").touch()
    assert "made a new, empty store" in said[0] and not said[1] and "hidden" in said[2]


def test_snapshots_say_what_they_cover_and_what_they_discard(volume):
    (volume / "inner").mkdir()
    assert not volume.snapshot("create", "root").stderr
    assert "whole store" in dictfs("snapshot", "create", volume / "inner", "inner").stderr
    volume.unmount()
    result = volume.snapshot("restore", ".snapshots/root")
    assert "later changes are gone" in result.stderr and not result.stdout


@pytest.mark.parametrize("name", ["it's a $store", "line\nbreak's \\"])
def test_a_suggested_command_can_be_pasted(folder, name):
    dictfs("init", folder / name)
    (folder / name / "metadata.mdb").unlink()
    said = dictfs("fsck", folder / name, status=4).stdout
    words = re.search(r'"dictfs (fsck --repair .*)" mends', said)[1]
    run("bash", "-c", f'"$0" {words}', DICTFS, status=1)
    dictfs("fsck", folder / name)


def test_a_size_without_a_unit_is_pointed_out(folder):
    words = ("serve", folder / "store", "--socket", folder / "missing/socket", "--size")
    assert "means 20 bytes" in dictfs(*words, "20", status=1).stderr
    assert "bytes" not in dictfs(*words, "20G", status=1).stderr


@pytest.mark.parametrize(
    "options, mode",
    [
        ("mode=MAX", "max"),
        ("Mode = fast, DEDUP ,cache=16M", "fast"),
        ("mode=off,compress=zstd", "default"),
        ("compress-force=zstd:15", "max"),
        ("compression=lz4", "fast"),
        ("compress=no", "off"),
    ],
)
def test_other_spellings_of_a_mode_work_and_getfattr_shows_it(new_volume, options, mode):
    volume = new_volume(options)
    assert os.getxattr(volume.path, "user.dictfs.mode") == mode.encode()
    assert os.listxattr(volume.path) == []


def test_methods_may_be_listed_with_commas(new_volume):
    volume = new_volume("methods=rle,LZW,dedup")
    (volume / "file").write_bytes(samples.text(64 * KIB))
    assert set(pages_by(volume.stats(), "methods")) == {"lzw"}
    volume.recompress("MAX")


def test_unnamed_snapshots_get_distinct_names(volume):
    names = [volume.snapshot("create").stdout.strip() for _ in range(4)]
    assert snapshot_names(volume) == names


def test_snapshots_are_deleted_by_names_and_paths(volume, new_volume):
    for name in "abcdefgh":
        volume.snapshot("create", name)
    other = new_volume()
    other.snapshot("create", "h")
    inside = volume / ".snapshots"
    assert "nothing was deleted" in volume.snapshot("delete", "a", "missing", status=1).stderr
    assert "this store" in volume.snapshot("delete", other / ".snapshots/h", status=1).stderr
    volume.snapshot("delete", "a", ".snapshots/b/", inside / "c")
    dictfs("snapshot", "delete", inside / "d", inside / "e")
    dictfs("snapshot", "delete", inside / "h", "f")
    assert snapshot_names(volume) == ["g", "h"]
    volume.unmount()
    dictfs("snapshot", "delete", volume.store / ".snapshots/g")
    assert snapshot_names(volume) == ["h"]


def test_inspect_takes_a_path_under_the_mount_point(volume):
    (volume / "file").write_bytes(samples.text(8 * KIB))
    expected = dictfs_json("inspect", volume.path, "file")
    for target in (volume.path, volume.store):
        assert dictfs_json("inspect", target, volume / "file") == expected
    assert dictfs_json("inspect", "mount", "mount/file", cwd=volume.path.parent) == expected
    (volume / "mount").mkdir()
    (volume / "mount/file").write_text("another")
    assert dictfs_json("inspect", "mount", "mount/file", cwd=volume.path.parent) != expected


def documents(text):
    found, decoder = [], json.JSONDecoder()
    while text := text.lstrip():
        document, end = decoder.raw_decode(text)
        found.append(document)
        text = text[end:]
    return found


def test_stats_and_analyze_take_several_paths_and_stats_one_in_a_store(volume):
    sizes = {"one": 8 * KIB, "format": 20 * KIB}
    for name, size in sizes.items():
        (volume / name).mkdir()
        (volume / name / "file").write_bytes(samples.text(size))

    def measure(command, root):
        paths = [root / name for name in ("one", "missing", "format")]
        result = dictfs(command, *paths, "--json", status=1)
        assert f"{root}/missing" in result.stderr
        return [document["logical_bytes"] for document in documents(result.stdout)]

    assert measure("stats", volume.path) == measure("analyze", volume.path) == [*sizes.values()]
    volume.unmount()
    assert measure("stats", volume.store) == [*sizes.values()]
    assert f"name only {volume.store}" in dictfs("compact", volume.store / "one", status=1).stderr
