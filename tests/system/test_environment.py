"""Hosts whose limits and libraries are not the usual ones."""

import resource

import pytest
from support.host import KIB
from support.needs import need_programs
from support.program import dictfs, run
from support.trees import assert_same_tree, describe, make_tree

LATER_LMDB = """
extern "C" const char* mdb_version(int* major, int* minor, int* patch) {
  *major = 1, *minor = 0, *patch = 0;
  return "LMDB 1.0.0";
}
"""


@pytest.mark.parametrize("kibibytes", [1_200_000, 2_200_000, 8_600_000])
def test_a_mount_works_under_a_limit_on_address_space(new_volume, folder, kibibytes):
    volume = new_volume(mount=False)
    volume.before_start = lambda: resource.setrlimit(resource.RLIMIT_AS, (kibibytes * KIB,) * 2)
    source = make_tree(folder / "source", files=100)
    (source / "large").write_bytes(b"".join(b"%d\n" % number for number in range(8_000_000)))
    run("cp", "-a", source, volume.mount() / "copy")
    volume.compact()
    assert_same_tree(describe(source), volume / "copy")
    volume.fsck()


def test_an_unknown_lmdb_is_refused_and_nothing_is_changed(volume, folder):
    need_programs("g++")
    (volume / "file").write_bytes(b"kept")
    volume.unmount()
    run("g++", "-shared", "-fPIC", "-xc++", "-", "-o", folder / "later.so", input=LATER_LMDB)
    before = {path: path.read_bytes() for path in volume.store.iterdir()}
    for words, status in [
        (("mount", volume.store, volume.path), 1),
        (("fsck", "--repair", volume.store), 8),
        (("extract", volume.store, folder / "out"), 1),
        (("init", folder / "new"), 1),
    ]:
        result = dictfs(*words, status=status, env={"LD_PRELOAD": folder / "later.so"})
        assert "LMDB is 1.0.0" in result.stderr and "damaged" not in result.stderr
    assert {path: path.read_bytes() for path in volume.store.iterdir()} == before
    assert not (folder / "new").exists()
