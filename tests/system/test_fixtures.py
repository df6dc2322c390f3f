"""Two stores, an image and two streams as the first release of format 2 wrote them.

Every later release must read them. The files tests/fixtures/format-2* are never to be made again
or edited: if a test here fails, the program has broken its promise on formats. A new format gets
new fixtures beside these.

The first store has the snapshots "one" and "two", and later changes. The full stream is of "one",
the incremental one leads to "two", and the image is of "two". The second store's mount was killed,
so its latest changes are only in its journal. All content is synthetic.
"""

import shutil

import pytest
from support import samples
from support.host import KIB, PAGE, shows_birth_times
from support.program import dictfs, dictfs_json, run
from support.released import FIXTURES, assert_holds, assert_shows

METHODS = {"raw", "fill", "lz4", "zstd", "zstd-x86", "lzarith", "rle", "arith", "lzrun", "mask",
           "lzw", "bitsplit", "records"}
DICTIONARY_KINDS = {"static", "first", "strided", "learned", "catenated", "adjacent", "similar"}


@pytest.fixture
def store(folder):
    return shutil.copytree(FIXTURES / "format-2", folder / "store")


def files_of(store):
    return {path.name: path.read_bytes() for path in store.iterdir()}


def used(groups):
    return {name for name, group in groups.items() if group["pages"] > 0}


def snapshots_of(store):
    listed = dictfs_json("snapshot", "list", store)["snapshots"]
    return [(one["name"], one["uuid"], one["created"], one["inodes"]) for one in listed]


def test_the_store_is_clean_and_has_every_kind_of_record(store):
    assert dictfs_json("fsck", store)["checked"]["snapshots"] == 2
    stats = dictfs_json("stats", store)
    assert used(stats["methods"]) == METHODS
    assert used(stats["dictionaries"]) == DICTIONARY_KINDS
    assert all(saved > 0 for saved in stats["savings"].values()) and stats["snapshot_bytes"] > 0
    assert dictfs_json("config", store)["saved"] == "dedup,parity=2,commit=7"
    assert "own" in [one["name"] for one in dictfs_json("dict", "list", store)["dictionaries"]]


def test_a_read_only_mount_shows_the_recorded_trees_and_changes_nothing(store, new_volume):
    volume = new_volume("ro", store=store)
    assert_holds(volume)
    volume.unmount()
    assert files_of(store) == files_of(FIXTURES / "format-2")


def test_the_store_can_be_written_to_and_tidied(store, new_volume):
    volume = new_volume(store=store)
    contents = {"new": samples.json_lines(50_000), "copy": (volume / "noise").read_bytes()}
    for name, content in contents.items():
        (volume / "public" / name).write_bytes(content)
    with open(volume / "public/notes", "r+b") as file:
        contents["notes"] = file.read(PAGE) + b"changed"
        file.seek(PAGE)
        file.write(b"changed")
        file.truncate()
    volume.remount()
    assert all(page["references"] > 1
               for page in dictfs_json("inspect", volume / "public/copy")["pages"])
    volume.snapshot("delete", "one")
    volume.recompress("default")
    volume.fsck()
    volume.mount()
    assert {name: (volume / "public" / name).read_bytes() for name in contents} == contents
    assert_shows(volume / ".snapshots/two", "two")


@pytest.mark.parametrize("pattern", ["*.seg", "*.meta"])
def test_parity_heals_a_damaged_stretch(store, pattern):
    segment = max(store.glob(pattern), key=lambda path: path.stat().st_size)
    sound = segment.read_bytes()
    segment.write_bytes(sound[:100] + bytes(64 * KIB) + sound[100 + 64 * KIB:])
    report = dictfs_json("scrub", store, status=1)
    assert report["repaired"] and all(problem["healed"] for problem in report["problems"])
    assert segment.read_bytes() == sound
    dictfs("fsck", store)


def test_the_database_is_rebuilt_from_the_log(store, new_volume):
    (store / "metadata.mdb").unlink()
    report = dictfs_json("fsck", "--repair", store, status=1)
    assert not any(problem["loss"] for problem in report["problems"])
    dictfs("fsck", store)
    assert_holds(new_volume("ro", store=store))


def test_the_image_is_clean_and_shows_the_recorded_tree(folder, new_volume):
    image = shutil.copy(FIXTURES / "format-2.image", folder)
    dictfs("fsck", image)
    stats = dictfs_json("stats", image)
    assert "lzarith" in used(stats["methods"])
    assert {"learned", "adjacent", "similar"} <= used(stats["dictionaries"])
    assert_shows(new_volume(store=image).path, "two")


@pytest.mark.parametrize("parent", ["received", "original"])
def test_the_streams_are_received(folder, store, new_volume, parent):
    def receive(name, *options):
        with open(FIXTURES / f"format-2-{name}.stream", "rb") as stream:
            dictfs("receive", copy, *options, stdin=stream)

    copy = folder / "copy"
    if parent == "received":
        receive("full")
        assert used(dictfs_json("stats", copy)["methods"]) == METHODS
        receive("incremental")
    else:
        shutil.copytree(store, copy)
        dictfs("snapshot", "delete", copy, "two")
        receive("incremental", "--force")
    dictfs("fsck", copy)
    assert snapshots_of(copy) == snapshots_of(store)
    assert_holds(new_volume("ro", store=copy), live="two")


@pytest.mark.parametrize("options", ["ro", ""])
def test_the_killed_store_has_all_that_was_synced(folder, new_volume, options):
    def lines(word, count):
        return b"".join(b"%s %d\n" % (word, number) for number in range(count))

    def contents(root):
        files = (path for path in root.rglob("*") if path.is_file())
        return {str(path.relative_to(root)): path.read_bytes() for path in files}

    store = shutil.copytree(FIXTURES / "format-2-killed", folder / "store")
    kept = lines(b"kept", 3000)
    volume = new_volume(options, store=store)
    for _ in ("recovering", "recovered"):
        assert contents(volume.path) == {
            "kept": kept[:5000] + b"changed" + kept[5007:],
            "folder/new name": b"renamed",
            "compressed": lines(b"compressed", 3000),
            "cut": b"cut 0\ncut ",
            "waiting": lines(b"waiting", 3000),
        }
        before = contents(volume / ".snapshots/before")
        assert before == {"kept": kept, "deleted": b"gone", "old name": b"renamed"}
        if shows_birth_times():
            births = run("stat", "--format=%.9W", volume / "kept", volume / "waiting").stdout
            assert births.split() == ["1798126738.444294930", "1798126746.636295160"]
        volume.fsck()
        volume.mount()
