"""Choosing methods, modes and dictionaries, and recompressing."""

import errno
import os

import pytest
from support import calls, samples
from support.checks import assert_content, fails_with, pages_by
from support.host import KIB, MIB, PAGE, disk_usage
from support.program import dictfs_json
from support.trees import assert_same_tree, describe, make_tree

METHODS = "raw lz4 zstd rle arith lzrun mask lzw bitsplit records".split()


def family(name, pages=64, first_page=0):
    """Pages that open alike, in each of their eight sub-blocks too, and are otherwise noise."""
    common = samples.noise(PAGE, name)
    data = bytearray(samples.noise(pages * PAGE, f"{name} {first_page}"))
    for start in range(0, len(data), 512):
        length = 64 if start % PAGE else 512
        data[start:start + length] = common[start % PAGE:][:length]
    return bytes(data)


def stored_dictionaries(volume, kind):
    listed = dictfs_json("dict", "list", volume.target)["dictionaries"]
    return {entry["id"] for entry in listed if entry["kind"] == kind}


def pages_of(volume, name, table):
    return pages_by(volume.stats(name), table)


@pytest.mark.parametrize("method", METHODS)
def test_a_forced_method_is_used_and_any_later_mount_reads_it(new_volume, method):
    volume = new_volume(f"methods={method}")
    data = b"".join(kind(10 * PAGE) for kind in samples.KINDS.values()) + b"tail"
    (volume / "file").write_bytes(data)
    volume.fsck()
    used = pages_by(volume.stats(), "methods")
    assert method in used
    assert used.keys() <= {method, "raw", "fill"}
    assert_content(volume.mount("mode=fast") / "file", data)


@pytest.mark.parametrize("kind", ["none", "static", "first", "strided", "learned", "catenated"])
def test_a_forced_dictionary_kind_is_the_only_one_used(new_volume, kind):
    volume = new_volume(f"dictionaries={kind}")
    files = {"family": family("a"), "code.c": samples.source(512 * KIB)}
    for name, data in files.items():
        (volume / name).write_bytes(data)
    volume.fsck()
    assert pages_by(volume.stats(), "dictionaries").keys() == {kind} - {"none"}
    volume.mount("dictionaries=none")
    for name, data in files.items():
        assert_content(volume / name, data)


def test_pages_that_miss_the_saving_threshold_are_stored_raw(new_volume):
    volume = new_volume("min_saving=95")
    calls.write_synced(volume / "text", samples.text(16 * PAGE))
    calls.write_synced(volume / "same", b"x" * PAGE)
    calls.write_synced(volume / "zeros", bytes(8 * PAGE))
    assert pages_by(volume.stats(), "methods") == {"raw": 16, "fill": 1}


def test_a_first_sub_block_is_chosen_reused_evicted_and_deleted(new_volume):
    volume = new_volume("dictionaries=first,max_dictionaries=2")
    files = {}

    def pages_with_a_dictionary(name, data):
        files[name] = data
        calls.write_synced(volume / name, data)
        return pages_of(volume, name, "dictionaries").get("first", 0)

    assert pages_with_a_dictionary("lone", family("lone", 1)) == 0
    assert pages_with_a_dictionary("chosen", family("a")) == 64
    original = stored_dictionaries(volume, "first")
    assert len(original) == 1

    volume.remount()
    assert pages_with_a_dictionary("reused", family("a", 1, first_page=64)) == 1
    assert stored_dictionaries(volume, "first") == original

    for name in "bc":
        assert pages_with_a_dictionary(name, family(name)) == 64
    assert pages_with_a_dictionary("after eviction", family("a", 1, first_page=65)) == 0
    volume.remount()
    for name, data in files.items():
        assert_content(volume / name, data)

    (volume / "chosen").unlink()
    volume.remount()
    assert original < stored_dictionaries(volume, "first")
    (volume / "reused").unlink()
    volume.fsck()
    remaining = stored_dictionaries(volume, "first")
    assert len(remaining) == 2 and not original & remaining


def test_a_learned_dictionary_serves_small_files_after_a_remount(volume):
    (volume / "large.json").write_bytes(samples.json_lines(MIB))
    volume.remount()
    calls.write_synced(volume / "small.json", samples.json_lines(2000, seed=1))
    assert pages_of(volume, "small.json", "dictionaries") == {"learned": 1}


def test_a_log_that_trickles_in_gets_a_learned_dictionary(volume):
    with open(volume / "log", "ab", buffering=0) as log:
        for seed in range(300):
            log.write(samples.json_lines(5000, seed))
            os.fsync(log.fileno())
    assert pages_of(volume, "log", "dictionaries").get("learned", 0) > 100


def test_incompressible_data_trains_nothing_and_costs_under_two_percent(volume):
    (volume / "noise").write_bytes(samples.noise(127 * MIB))
    volume.fsck()
    assert stored_dictionaries(volume, "learned") == set()
    assert volume.disk_usage() < 1.02 * 127 * MIB


def test_the_mode_attribute_holds_for_all_below_it(volume):
    modes = ["off", "fast", "default", "max"]
    for mode in modes:
        (volume / mode / "inner").mkdir(parents=True)
        os.setxattr(volume / mode, "user.dictfs.mode", mode.encode())
    volume.remount()
    for seed, mode in enumerate(modes):
        path = volume / mode / "inner/file"
        calls.write_synced(path, samples.source(256 * KIB, seed))
        assert os.getxattr(path, "user.dictfs.mode") == mode.encode()
        assert os.listxattr(path) == []
        assert os.listxattr(volume / mode) == ["user.dictfs.mode"]
    assert pages_of(volume, "off", "methods") == {"raw": 64}
    assert pages_of(volume, "fast", "methods") == {"lz4": 64}
    off, fast, default, most = (disk_usage(volume / mode / "inner/file") for mode in modes)
    assert off > fast > default > most

    os.removexattr(volume / "off", "user.dictfs.mode")
    calls.write_synced(volume / "off/later", samples.source(PAGE))
    assert "raw" not in pages_of(volume, "off/later", "methods")


def test_the_learn_attribute_keeps_a_directory_out_of_dictionaries(volume):
    (volume / "private").mkdir()
    os.setxattr(volume / "private", "user.dictfs.learn", b"no")
    (volume / "private/file").write_bytes(samples.json_lines(512 * KIB) + family("a"))
    volume.recompress("default")
    for kind in ("first", "strided", "learned", "catenated"):
        assert stored_dictionaries(volume, kind) == set()


def test_no_name_or_type_keeps_compressible_data_from_shrinking(volume):
    (volume / "typed").touch()
    os.setxattr(volume / "typed", "user.dictfs.type", b"json")
    for name in ("typed", "misnamed.jpg"):
        (volume / name).write_bytes(samples.source(64 * KIB))
    volume.remount()
    assert os.getxattr(volume / "typed", "user.dictfs.type") == b"json"
    for name in ("typed", "misnamed.jpg"):
        assert disk_usage(volume / name) < 32 * KIB


def test_a_bad_setting_is_refused(volume):
    for name in ("mode", "type", "learn", "unknown"):
        for value in (b"", b"fastest"):
            with fails_with(errno.EINVAL):
                os.setxattr(volume.path, f"user.dictfs.{name}", value)
    assert os.listxattr(volume.path) == []


@pytest.mark.parametrize("mounted", [True, False], ids=["mounted", "unmounted"])
def test_recompressing_shrinks_the_store_once_and_changes_no_file(new_volume, mounted):
    volume = new_volume("mode=fast")
    make_tree(volume.path, files=20)
    (volume / "large.json").write_bytes(samples.json_lines(MIB))
    expected = describe(volume.path)
    volume.unmount()
    before = volume.disk_usage()
    if mounted:
        volume.mount()
    first, second = (dictfs_json("recompress", volume.target, "--mode", "max") for _ in range(2))
    assert first["pages_rewritten"] > MIB // PAGE
    assert first["stored_bytes"] < first["stored_bytes_before"]
    assert second["pages_tried"] == 0
    volume.fsck()
    assert volume.disk_usage() < 0.85 * before
    assert_same_tree(expected, volume.mount().path)
