#!/usr/bin/python3
"""Compares the space that dictfs, btrfs and squashfs take for the same files.

A ratio is file bytes over stored bytes: `du` of the whole store for dictfs, data plus metadata for
btrfs (compress-force, on a loop image), and the image's size for squashfs (zstd, 128 KiB blocks).
"""

import functools
import os

import harness
import peers
from support.host import MIB, PAGE
from support.program import run
from support.trees import assert_same_tree

DICTIONARY_KINDS = ["static", "first", "strided", "learned", "catenated", "adjacent", "similar"]


class Measurer:
    """Stores a folder and returns the bytes that it takes."""

    def __init__(self, work):
        self.work = work

    @functools.cache
    def dictfs(self, folder, options="", recompress=""):
        """Also returns the store's statistics."""
        harness.note(f"dictfs {options} {recompress}: {folder}")
        with peers.Dictfs(self.work, options) as peer:
            run("cp", "-a", f"{folder}/.", peer.path / "data")
            peer.unmount()
            if recompress:
                peer.volume.recompress(recompress)
            result = peer.volume.disk_usage(), peer.volume.stats()
            peer.mount()
            ignored = () if os.geteuid() == 0 else ("owner",)
            assert_same_tree(folder, peer.path / "data", ignored)
            return result

    def btrfs(self, folder, level):
        harness.note(f"btrfs zstd:{level}: {folder}")
        with peers.Btrfs(self.work, f"zstd:{level}") as peer:
            run("cp", "-a", "--reflink=never", f"{folder}/.", peer.path / "data")
            return peer.stored_bytes()

    def squashfs(self, folder, method="zstd"):
        harness.note(f"squashfs: {folder}")
        image = self.work / "squashfs"
        run("mksquashfs", folder, image, "-comp", method, "-b", "128K", "-noappend", "-quiet")
        return image.stat().st_size


def ratio(folder, stored_bytes):
    return f"{harness.file_bytes(folder) / stored_bytes:.2f}"


def print_comparison(measure, folders, arguments):
    rows = []
    for name, folder in folders.items():
        stored = {"default": measure.dictfs(folder)[0]}
        if not arguments.quick:
            stored["fast"] = measure.dictfs(folder, "mode=fast")[0]
            stored["recompressed"] = measure.dictfs(folder, recompress="max")[0]
        if "btrfs" in arguments.peers:
            levels = (3,) if arguments.quick else (3, 15)
            stored |= {f"btrfs zstd:{level}": measure.btrfs(folder, level) for level in levels}
        if "squashfs" in arguments.peers:
            stored["squashfs"] = measure.squashfs(folder)
        row = {"data": name, "MB": harness.figure(harness.file_bytes(folder) / harness.MEGABYTE)}
        row |= {column: ratio(folder, size) for column, size in stored.items()}
        for ours, theirs in (("default", "btrfs zstd:3"), ("recompressed", "btrfs zstd:15")):
            if theirs in stored:
                row[f"{ours} / {theirs}"] = f"{stored[theirs] / stored[ours]:.2f}x"
        rows.append(row)
    harness.print_table(list(rows[0]), [row.values() for row in rows])


def print_cold(measure, folders, _):
    rows = []
    for name, folder in folders.items():
        row = {"data": name, "MB": harness.figure(harness.file_bytes(folder) / harness.MEGABYTE)}
        for mode, method in (("max", "zstd"), ("archive", "xz")):
            ours = measure.dictfs(folder, recompress=mode)[0]
            theirs = measure.squashfs(folder, method)
            row |= {mode: ratio(folder, ours), f"squashfs {method}": ratio(folder, theirs)}
            row[f"{mode} / {method}"] = f"{theirs / ours:.2f}x"
        rows.append(row)
    harness.print_table(list(rows[0]), [row.values() for row in rows])


def print_dictionaries(measure, folders, _):
    rows = [
        [f"`dictionaries={kind}`"]
        + [ratio(at, measure.dictfs(at, f"dictionaries={kind}")[0]) for at in folders.values()]
        for kind in ["none", *DICTIONARY_KINDS]
    ]
    defaults = {path: measure.dictfs(path) for path in folders.values()}
    rows.append(["all kinds (the default)"] + [ratio(p, size) for p, (size, _) in defaults.items()])
    harness.print_table(["ratio with", *folders], rows)

    def share(stats, kind):
        pages = sum(method["pages"] for method in stats["methods"].values())
        return f"{stats['dictionaries'].get(kind, {'pages': 0})['pages'] / max(pages, 1):.1%}"

    rows = [[k] + [share(stats, k) for _, stats in defaults.values()] for k in DICTIONARY_KINDS]
    harness.print_table(["pages that use, by default", *folders], rows)


def print_overheads(measure, _, arguments):
    def folder_with(name, data):
        (measure.work / name).mkdir()
        (measure.work / name / "file").write_bytes(data)
        return measure.work / name

    def row(name, before, after):
        return [name, f"{before:,}", f"{after:,}", f"{after / before - 1:+.2%}"]

    def dedup_row(name, folder):
        return row(name, measure.dictfs(folder)[0], measure.dictfs(folder, "dedup")[0])

    data = harness.joined_files(arguments.data, 256 * MIB)
    pages = dict.fromkeys(data[offset:offset + PAGE] for offset in range(0, len(data), PAGE))
    noise = folder_with("noise", os.urandom(len(data)))
    rows = [
        row("random bytes, against their own size", len(data), measure.dictfs(noise)[0]),
        dedup_row("`dedup` on data with no page twice", folder_with("unique", b"".join(pages))),
        dedup_row("`dedup` on all the data", arguments.data),
    ]
    harness.print_table(["overhead of", "bytes without", "bytes with", "change"], rows)


def print_versions(measure, arguments):
    """Each entry of the folder is a release, copied in a mount of its own, in order of name."""
    releases = sorted(arguments.data.iterdir())

    def store(peer, some):
        for release in some:
            run("cp", "-a", release, peer.path)
            peer.unmount()
            stored_bytes = peer.volume.disk_usage()
            peer.mount()
        return stored_bytes

    with peers.Dictfs(measure.work) as peer, peers.Dictfs(measure.work) as fresh:
        stored = {"default": store(peer, releases)}
        run("rm", "-r", peer.path / releases[0].name)
        peer.unmount()
        peer.compact()
        thinned = peer.volume.disk_usage() / store(fresh, releases[1:])
        peer.mount()
        for release in releases[1:]:
            run("diff", "-r", "--no-dereference", release, peer.path / release.name)
    if "btrfs" in arguments.peers:
        stored["btrfs zstd:3"] = measure.btrfs(arguments.data, 3)
    if "squashfs" in arguments.peers:
        stored["squashfs"] = measure.squashfs(arguments.data)
    row = {"MB": harness.figure(harness.file_bytes(arguments.data) / harness.MEGABYTE)}
    row |= {column: ratio(arguments.data, size) for column, size in stored.items()}
    if "btrfs" in arguments.peers:
        row["default / btrfs"] = f"{stored['btrfs zstd:3'] / stored['default']:.2f}x"
    row["first deleted and compacted / fresh copy"] = f"{thinned:.2f}"
    harness.print_table(list(row), [row.values()])


TABLES = {
    "comparison": print_comparison,
    "cold": print_cold,
    "dictionaries": print_dictionaries,
    "overheads": print_overheads,
}


def main():
    parser = harness.new_parser(__doc__)
    harness.add_list_option(parser, "--tables", TABLES)
    harness.add_list_option(parser, "--peers", ["dictfs", "btrfs", "squashfs"])
    parser.add_argument("--whole", action="store_true", help="do not also store each kind alone")
    parser.add_argument("--versions", action="store_true", help="the folder's entries are releases")
    parser.add_argument("--quick", action="store_true", help="compare only the default settings")
    arguments = parser.parse_args()
    peers.require(arguments.peers if "comparison" in arguments.tables else [])
    with harness.work_folder(arguments) as work:
        kinds = [] if arguments.whole else harness.kinds_in(arguments.data)
        folders = {kind.name: kind for kind in kinds} | {"**all**": arguments.data}
        measure = Measurer(work)
        if arguments.versions:
            print_versions(measure, arguments)
            return
        for table in arguments.tables:
            TABLES[table](measure, folders, arguments)


if __name__ == "__main__":
    main()
