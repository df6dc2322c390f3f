"""Pages as dictionaries: groups, bases, and copies that are shared by default."""

import os
import random

from support import samples
from support.checks import assert_content
from support.host import MIB
from support.program import dictfs, dictfs_json, run


def edited(data, seed):
    """With a few bytes put in here and there, so that all the rest shifts."""
    generator = random.Random(seed)
    pieces = (data[start:start + 50_000] for start in range(0, len(data), 50_000))
    return b"".join(generator.randbytes(generator.randrange(1, 99)) + piece for piece in pieces)


def unmounted_bytes(volume):
    volume.fsck()
    return volume.disk_usage()


def store_holds(volume, secret):
    return any(secret in path.read_bytes() for path in volume.store.iterdir() if path.is_file())


def test_a_plain_copy_costs_almost_nothing_at_once_and_in_a_later_mount(new_volume):
    data = samples.json_lines(6 * MIB) + samples.noise(6 * MIB)
    alone, shared = new_volume(), new_volume()
    (alone / "file").write_bytes(data)
    (shared / "file").write_bytes(data)
    (shared / "at once").write_bytes(data)
    shared.remount()
    run("cp", "--reflink=never", shared / "file", shared / "later")
    assert unmounted_bytes(shared) <= 1.03 * unmounted_bytes(alone)
    assert_content(shared.mount() / "later", data)


def test_a_shifted_version_builds_on_the_last_and_compact_frees_a_deleted_one(volume):
    old = samples.noise(4 * MIB)
    new = edited(old, 1)
    (volume / "old").write_bytes(old)
    single_bytes = unmounted_bytes(volume)
    (volume.mount() / "new").write_bytes(new)
    assert unmounted_bytes(volume) < 1.1 * single_bytes

    assert volume.stats()["dictionaries"]["similar"]["pages"] > 900
    names = {page["name"] for page in dictfs_json("inspect", volume.store, "old")["pages"]}
    page = dictfs_json("inspect", volume.store, "new")["pages"][100]
    assert page["bases"] and set(page["bases"]) <= names

    (volume.mount() / "old").unlink()
    volume.compact()
    assert volume.stats()["dead_base_bytes"] == 0
    assert_content(volume / "new", new)
    assert unmounted_bytes(volume) < 1.05 * single_bytes


def test_the_purge_leaves_nothing_of_a_deleted_base(volume):
    secret, public = samples.noise(200, 1), samples.noise(MIB, 2)
    (volume / "draft").write_bytes(public[:9000] + secret + public[9000:])
    volume.remount()
    (volume / "final").write_bytes(public)
    volume.stats()
    (volume / "draft").unlink()
    volume.unmount()
    volume.mount()
    dictfs("dict", "remove", volume.path, "--all")
    dictfs("recompress", volume.path)
    assert_content(volume / "final", public)
    volume.fsck()
    assert store_holds(volume, public[20_000:20_050])
    assert not store_holds(volume, secret[:50])


def test_a_directory_that_is_kept_out_of_learning_shares_nothing(volume):
    data = samples.noise(MIB)
    (volume / "secrets").mkdir()
    os.setxattr(volume / "secrets", "user.dictfs.learn", b"no")
    (volume / "secrets/file").write_bytes(data)
    (volume / "guess").write_bytes(data)
    assert volume.stats()["data_bytes"] > 2 * MIB
