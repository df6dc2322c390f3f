#!/usr/bin/python3
"""Compares images with squashfs, and `dictfs import` with `cp -a` onto btrfs.

size    The image's bytes against squashfs's, with 128 KiB blocks: max mode against zstd, and
        archive mode against xz.
reads   Random 4 KiB reads by one thread from the archive image and from the kernel's squashfs xz.
        The image is in the host's cache, and no page of a file is. Needs root.
import  Until all is durable: into a store, into a mounted one, and by `cp -a` onto btrfs with
        compress-force=zstd:3. Needs root.
"""

import argparse
import os
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path

import harness
import peers
import tree_reads
from support.host import GIB
from support.program import dictfs, run

RIVALS = {"max": "zstd", "archive": "xz"}


def seconds_of(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def make_images(data: Path, work: Path, mode: str) -> tuple[Path, Path]:
    """An image in that mode, and squashfs's with the rival method."""
    ours, theirs = work / f"{mode}.dictfs", work / f"{mode}.squashfs"
    if not ours.exists():
        harness.note(f"packing in {mode} mode")
        dictfs("pack", data, ours, "--mode", mode)
        run("mksquashfs", data, theirs, "-comp", RIVALS[mode], "-b", "128K", "-quiet")
    return ours, theirs


def compare_sizes(data: Path, work: Path, _repeats: int) -> None:
    file_bytes = harness.file_bytes(data)
    rows = []
    for mode, method in RIVALS.items():
        ours, theirs = (image.stat().st_size for image in make_images(data, work, mode))
        ratios = (file_bytes / ours, file_bytes / theirs, theirs / ours)
        rows.append([f"{mode} against {method}", *(f"{ratio:.3f}" for ratio in ratios)])
    harness.print_table(["ratio", "dictfs", "squashfs", "dictfs / squashfs"], rows)


def compare_reads(data: Path, work: Path, repeats: int) -> None:
    ours, theirs = make_images(data, work, "archive")
    with peers.Image(work, ours) as image, peers.Squashfs(work, theirs) as squashfs:
        mine, other = tree_reads.median_rates(data, [image.path, squashfs.path], repeats)
    row = ["reads a second", *map(harness.figure, (mine, other, mine / other))]
    harness.print_table(["random 4 KiB", "archive image", "squashfs xz", "ratio"], [row])


def compare_import(data: Path, work: Path, repeats: int) -> None:
    def copy_to_btrfs() -> float:
        with peers.DirectBtrfs(work, GIB + 2 * harness.file_bytes(data)) as peer:
            return seconds_of(lambda: (run("cp", "-a", data, peer.path), peer.unmount()))

    def import_into(is_mounted: bool) -> float:
        with peers.Dictfs(work) as peer:
            if not is_mounted:
                peer.unmount()
            return seconds_of(lambda: dictfs("import", data, peer.volume.target))

    ways = {
        "`cp -a` onto btrfs": copy_to_btrfs,
        "`import`, not mounted": lambda: import_into(False),
        "`import`, mounted": lambda: import_into(True),
    }
    for path, _ in harness.regular_files(data):
        path.read_bytes()
    rounds = [[way() for way in ways.values()] for _ in range(repeats)]
    medians = [statistics.median(times) for times in zip(*rounds)]
    megabytes = harness.file_bytes(data) / harness.MEGABYTE
    rows = [
        [name, harness.figure(megabytes / seconds), harness.figure(medians[0] / seconds)]
        for name, seconds in zip(ways, medians)
    ]
    harness.print_table(["loading", "MB/s", "against btrfs"], rows)


PARTS = {"size": compare_sizes, "reads": compare_reads, "import": compare_import}


def main() -> None:
    parser = harness.new_parser(__doc__)
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    harness.add_list_option(parser, "--parts", list(PARTS))
    parser.add_argument("--repeats", type=harness.positive(int), default=5, help="(5)")
    arguments = parser.parse_args()
    if arguments.parts != ["size"] and os.geteuid() != 0:
        sys.exit("squashfs and btrfs mount only for root; use sudo, or --parts size")
    peers.require({"btrfs" if part == "import" else "squashfs" for part in arguments.parts})
    with harness.work_folder(arguments) as work:
        harness.print_machine()
        for part in arguments.parts:
            PARTS[part](arguments.data, work, arguments.repeats)


if __name__ == "__main__":
    main()
