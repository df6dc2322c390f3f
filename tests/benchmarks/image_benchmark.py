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
import random
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path

import harness
import peers
from support import calls
from support.host import PAGE, detach
from support.program import dictfs, run
from support.volume import Volume

RIVALS = {"max": "zstd", "archive": "xz"}
READS = 3000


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


def reads_per_second(top: Path, places: list[tuple[Path, int]]) -> float:
    """Opening is not timed. Each file leaves the cache after a read, with its neighbours' pages."""
    seconds = 0.0
    for name, offset in places:
        with calls.opened(top / name, os.O_RDONLY) as file:
            os.posix_fadvise(file, 0, 0, os.POSIX_FADV_RANDOM)
            seconds += seconds_of(lambda: os.pread(file, PAGE, offset))
            os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
    return len(places) / seconds


def compare_reads(data: Path, work: Path, repeats: int) -> None:
    found = harness.regular_files(data)
    files = [(path.relative_to(data), status.st_size) for path, status in found]
    generator = random.Random(0)
    ours, theirs = make_images(data, work, "archive")
    volume = Volume(work / "volume", store=ours)
    rival = work / "squashfs"
    rival.mkdir()
    run("mount", "-t", "squashfs", "-o", "loop,ro", theirs, rival)
    try:
        volume.mount()
        rates: dict[Path, list[float]] = {volume.path: [], rival: []}
        for _ in range(repeats):
            chosen = generator.choices(files, [size for _, size in files], k=READS)
            places = [(name, generator.randrange(size) // PAGE * PAGE) for name, size in chosen]
            for top, measured in rates.items():
                measured.append(reads_per_second(top, places))
    finally:
        volume.kill()
        detach(rival)
    mine, other = (statistics.median(measured) for measured in rates.values())
    row = ["reads a second", *map(harness.figure, (mine, other, mine / other))]
    harness.print_table(["random 4 KiB", "archive image", "squashfs xz", "ratio"], [row])


def compare_import(data: Path, work: Path, repeats: int) -> None:
    def copy_to_btrfs() -> float:
        with peers.Btrfs(work) as peer:
            return seconds_of(lambda: (run("cp", "-a", data, peer.path), calls.syncfs(peer.path)))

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
