"""Where the samples of a released format lie, and what each of their trees must show."""

import json
from pathlib import Path

from support.program import ROOT, run
from support.trees import assert_same_tree, describe

FORMAT_2 = ROOT / "tests/fixtures/format-2"


def picture_of(root: Path) -> dict:
    """All that a mount shows of a tree, as JSON can hold it."""
    entries = json.loads(json.dumps(describe(root), default=bytes.hex))
    for name, entry in entries.items():
        if entry["mode"][0] in "-d":
            entry["flags"] = run("lsattr", "-d", root / name).stdout.split()[0].replace("-", "")
    return entries


def recorded(key: str):
    return json.loads((FORMAT_2 / "expected.json").read_text())[key]


def assert_shows(root: Path, tree: str) -> None:
    assert_same_tree(recorded("trees")[tree], picture_of(root))
