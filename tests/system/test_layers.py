"""The rules on which folder may use which, from docs/design.md."""

import graphlib
import re

from support.program import ROOT

TOP = ["base", "codecs", "store", "fs", "tools"]
STORE = "common host meta tree segments commit data upkeep remote image check".split()
STORE.append("")
STORE += ["backup"]


def sources(*folders):
    return [path for name in folders for path in (ROOT / name).rglob("*") if is_source(path)]


def is_source(path):
    return path.suffix in (".h", ".cpp")


def includes(*folders):
    """Pairs of a file and one that it includes, as paths from the root."""
    for path in sources(*folders):
        for included in re.findall(r'^#include "(.*)"', path.read_text(), re.MULTILINE):
            yield str(path.relative_to(ROOT)), included


def subfolder(path):
    return "/".join(path.split("/")[1:-1])


def test_top_folders_use_only_those_below():
    for user, used in includes(*TOP):
        assert TOP.index(used.split("/")[0]) <= TOP.index(user.split("/")[0]), (user, used)


def test_folders_of_the_store_use_only_those_below():
    for user, used in includes("store"):
        if used.startswith("store/"):
            assert STORE.index(subfolder(used)) <= STORE.index(subfolder(user)), (user, used)


def test_nothing_that_the_compressor_uses_uses_it():
    for user, used in includes("codecs/selection", "codecs/learning", "codecs/methods"):
        assert used != "codecs/compressor.h", user
    graph = {}
    for user, used in includes("codecs/selection", "codecs/learning"):
        if subfolder(used) != subfolder(user):
            graph.setdefault(subfolder(user), set()).add(subfolder(used))
    graphlib.TopologicalSorter(graph).prepare()


def test_nothing_above_the_store_takes_its_parts_or_locks():
    for path in sources("fs", "tools"):
        assert not re.search(r"\bengine\(\)|(MetadataReader|Transaction) \w+\(", path.read_text())
