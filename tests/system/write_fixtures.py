#!/usr/bin/python3
"""Writes a store, an image, two streams and a bucket to a new folder, to pin a format. Needs root.

Run it once for each format that is released, and never again over what it wrote.
"""

import argparse
import contextlib
import json
import os
import shutil
import tempfile
from pathlib import Path

from support import calls, samples
from support.ceph import Ceph, sealed_environment
from support.host import MIB, PAGE
from support.program import dictfs, dictfs_json, run
from support.released import picture_of
from support.remote import Remote
from support.volume import Volume

METHODS = "raw lz4 zstd rle arith lzrun mask lzw bitsplit records zstd-x86 lzarith".split()
KINDS = "static first strided learned catenated".split()


def alike_pages(seed: str) -> bytes:
    """Their sub-blocks all start alike, and their first sub-blocks are the same."""
    common, data = samples.noise(PAGE, seed), bytearray(samples.json_lines(12 * PAGE, seed))
    for start in range(0, len(data), 512):
        length = 64 if start % PAGE else 512
        data[start:start + length] = common[start % PAGE:][:length]
    return bytes(data)


def write_each_method_and_kind(volume: Volume) -> None:
    calls_in_code = (b"\xe8\x10\x20\0\0" + bytes(27)) * 128
    for method in METHODS:
        volume.mount(f"methods={method},dictionaries=none")
        pieces = (kind(PAGE, method) for kind in (samples.text, samples.sparse_numbers))
        (volume / method).write_bytes(b"".join(pieces) + calls_in_code + samples.runs(3000, method))
        volume.unmount()
    for kind in KINDS:
        volume.mount(f"dictionaries={kind}")
        is_plain = kind in ("static", "learned")
        data = samples.json_lines(48 * PAGE, kind) if is_plain else alike_pages(kind)
        (volume / kind).write_bytes(data)
        volume.unmount()
    volume.mount("mode=archive")
    (volume / "archived.c").write_bytes(samples.source(96 * PAGE))
    volume.unmount()


def write_first_tree(root: Path) -> None:
    (root / "folder/small").mkdir(parents=True)
    for number in range(8):
        (root / f"folder/small/{number}").write_bytes(samples.text(300 + number, number))
    (root / "fill").write_bytes(b"f" * (PAGE + 100))
    (root / "original").write_bytes(samples.text(24 * PAGE + 7, "original"))
    with open(root / "sparse", "wb") as sparse:
        sparse.seek(MIB)
        sparse.write(b"end")
    os.link(root / "original", root / "folder/second name")
    os.symlink("original", root / "link")
    os.mkfifo(root / "pipe")
    run("mknod", root / "device", "c", "1", "3")
    (root / os.fsdecode(b"not UTF-8 \xff")).touch()
    os.setxattr(root / "original", "user.note", b"kept\0")
    os.setxattr(root / "folder", "user.dictfs.mode", b"max")
    run("setfacl", "-m", "d:u:1000:rwx,u:1000:rx", root / "folder")
    os.chown(root / "original", 1000, 100)
    (root / "original").chmod(0o4755)
    os.utime(root / "original", ns=(0, -86_399_876_543_211))
    run("chattr", "+id", root / "fill")


def change_tree(root: Path) -> None:
    original = (root / "original").read_bytes()
    (root / "edited").write_bytes(b"shifted " + original.replace(b".\n", b"!\n", 20))
    (root / "copy").write_bytes(original)
    (root / "folder/small").rename(root / "moved")
    (root / "moved/0").unlink()
    with open(root / "lz4", "r+b") as file:
        file.write(b"changed")


def write_bucket(store: Path, work: Path, folder: Path) -> None:
    (folder / "key").write_text("a passphrase for a sample\n")
    with contextlib.closing(Ceph(work / "ceph")) as ceph:
        os.environ.update(ceph.environment)
        remote = Remote(ceph, "sample", folder / "key", None)
        remote.attach(store)
        dictfs("remote", "sync", store)
        for name in remote.sizes():
            path = folder / "bucket" / name.removeprefix(remote.prefix)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(ceph.get(name))


def write_all(volume: Volume, work: Path, folder: Path) -> None:
    trees = {}
    write_each_method_and_kind(volume)
    for name, step in ("first", write_first_tree), ("second", change_tree):
        step(volume.mount("dedup").path)
        volume.snapshot("create", name)
        trees[name] = picture_of(volume.path)
        volume.unmount()
    volume.compact()
    for name, more in ("first", ()), ("second", ("--from", "first")):
        with open(folder / f"{name}.stream", "wb") as stream:
            dictfs("send", volume.store, name, *more, stdout=stream)
    dictfs("pack", volume.store, folder / "image")
    write_bucket(shutil.copytree(volume.store, work / "attached"), work, folder)

    volume.mount("commit=600")
    born = run("stat", "--format=%.9W", volume / "original").stdout.strip()
    snapshots = dictfs_json("snapshot", "list", volume.path)["snapshots"]
    calls.write_synced(volume / "journaled", samples.text(5000, "journaled"))
    volume.kill()
    shutil.copytree(volume.store, folder / "store", ignore=shutil.ignore_patterns("control"))
    trees["live"] = picture_of(volume.mount().path)
    uuids = {snapshot["name"]: snapshot["uuid"] for snapshot in snapshots}
    expected = {"trees": trees, "uuids": uuids, "born": born}
    (folder / "expected.json").write_text(json.dumps(expected, sort_keys=True) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder.resolve()
    folder.mkdir()
    environment = sealed_environment()
    os.environ.clear()
    os.environ.update(environment)
    with tempfile.TemporaryDirectory() as work:
        volume = Volume(Path(work) / "volume")
        try:
            write_all(volume, Path(work), folder)
        finally:
            volume.kill()


if __name__ == "__main__":
    main()
