"""What the fixtures of format 2 must show."""

import fcntl
import functools
import json
import os
import struct
from pathlib import Path

from support import calls
from support.program import ROOT
from support.trees import assert_same_tree, describe
from support.volume import Volume

FIXTURES = ROOT / "tests/fixtures"
FS_IOC_GETFLAGS = 0x80086601


def listing(root: Path) -> dict:
    """describe() with chattr flags and holes, in a form that JSON can hold."""
    entries = describe(root)
    for name, entry in entries.items():
        entry["owner"] = list(entry["owner"])
        entry["attributes"] = {key: value.hex() for key, value in entry["attributes"].items()}
        if entry["mode"][0] not in "-d":
            continue
        with calls.opened(root / name, os.O_RDONLY) as file:
            (entry["flags"],) = struct.unpack("I4x", fcntl.ioctl(file, FS_IOC_GETFLAGS, bytes(8)))
            if entry["mode"][0] == "-":
                entry["data"] = [list(span) for span in calls.data_ranges(file)]
    return entries


@functools.cache
def recorded_trees() -> dict[str, dict]:
    """format-2.json lists the three trees, each as its difference from the one before."""
    trees, tree = {}, {}
    for name, changes in json.loads((FIXTURES / "format-2.json").read_text()).items():
        trees[name] = tree = {path: entry for path, entry in (tree | changes).items() if entry}
    return trees


def assert_shows(root: Path, tree: str) -> None:
    assert_same_tree(recorded_trees()[tree], listing(root))


def assert_holds(volume: Volume, live: str = "live") -> None:
    for name in ("one", "two"):
        assert_shows(volume / ".snapshots" / name, name)
    assert_shows(volume.path, live)
