#!/usr/bin/python3
"""Compares images with squashfs, and `dictfs import` with `cp -a` onto btrfs.

size    The image's bytes against squashfs's, with 128 KiB blocks: max mode against zstd, and
        archive mode against xz. Also what a core encodes in `pack`, and decodes in `fsck`.
reads   Random 4 KiB reads by one thread from the archive image and from the kernel's squashfs xz.
        The image is in the host's cache, and no page of a file is. Needs root.
import  Until all is durable: into a store, into a mounted one, and by `cp -a` onto btrfs with
        compress-force=zstd:3. Needs root.
"""

import argparse
import functools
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


def processor_seconds_of(work: Callable[[], object]) -> float:
    def used() -> float:
        return os.times().children_user + os.times().children_system

    start = used()
    work()
    return max(used() - start, 0.01)


@functools.cache
def pack(data: Path, image: Path, mode: str) -> float:
    """Returns the processor's seconds."""
    harness.note(f"packing in {mode} mode")
    return processor_seconds_of(lambda: dictfs("pack", data, image, "--mode", mode))


def make_images(data: Path, work: Path, mode: str) -> tuple[Path, Path]:
    """An image in that mode, and squashfs's with the rival method."""
    ours, theirs = work / f"{mode}.dictfs", work / f"{mode}.squashfs"
    pack(data, ours, mode)
    if not theirs.exists():
        run("mksquashfs", data, theirs, "-comp", RIVALS[mode], "-b", "128K", "-quiet")
    return ours, theirs


def compare_sizes(data: Path, work: Path, _repeats: int) -> None:
    file_bytes = harness.file_bytes(data)
    rows = []
    for mode, method in RIVALS.items():
        image, rival = make_images(data, work, mode)
        ours, theirs = image.stat().st_size, rival.stat().st_size
        ratios = (file_bytes / ours, file_bytes / theirs, theirs / ours)
        times = (pack(data, image, mode), processor_seconds_of(lambda: dictfs("fsck", image)))
        rates = (harness.figure(file_bytes / harness.MEGABYTE / seconds) for seconds in times)
        rows.append([f"{mode} against {method}", *(f"{ratio:.3f}" for ratio in ratios), *rates])
    header = ["ratio", "dictfs", "squashfs", "dictfs / squashfs", "pack, MB/s", "fsck, MB/s"]
    harness.print_table(header, rows)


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
