#!/usr/bin/python3
"""Draws space against the speed of random reads, for dictfs, btrfs and squashfs. Needs root.

Each holds the same tree. What it stores is in the host's cache, and no page of a file is.
"""

import contextlib
import math
from dataclasses import dataclass
from pathlib import Path

import harness
import peers
import tree_reads
from image_benchmark import make_images
from support.program import run

COLOURS = {"dictfs": "#0b62c4", "btrfs": "#b45309", "squashfs": "#57606a"}
WIDTH, HEIGHT = 640, 340
LEFT, RIGHT, TOP, BOTTOM = 60, 605, 16, 290


@dataclass
class Point:
    name: str
    ratio: float
    reads_per_second: float


def filled_peers(data: Path, work: Path, stack: contextlib.ExitStack) -> dict[str, peers.Peer]:
    found = {
        "dictfs fast": stack.enter_context(peers.Dictfs(work, "mode=fast")),
        "dictfs default": stack.enter_context(peers.Dictfs(work)),
        "btrfs lzo": stack.enter_context(peers.Btrfs(work, "lzo")),
        "btrfs zstd:3": stack.enter_context(peers.Btrfs(work)),
    }
    for peer in found.values():
        run("cp", "-a", "--reflink=never", f"{data}/.", peer.path)
        peer.unmount()
    for mode, method in ("max", "zstd"), ("archive", "xz"):
        ours, theirs = make_images(data, work, mode)
        found[f"dictfs {mode} image"] = stack.enter_context(peers.Image(work, ours))
        found[f"squashfs {method}"] = stack.enter_context(peers.Squashfs(work, theirs))
    return found


def measure(data: Path, work: Path, repeats: int) -> list[Point]:
    with contextlib.ExitStack() as stack:
        found = filled_peers(data, work, stack)
        ratios = []
        for peer in found.values():
            # A mounted store also holds its reserve; btrfs tells its size only when mounted.
            if isinstance(peer, peers.Btrfs):
                peer.mount()
            ratios.append(harness.file_bytes(data) / peer.stored_bytes())
            if isinstance(peer, peers.Dictfs):
                peer.mount()
            peer.cache_backing_files()
        rates = tree_reads.median_rates(data, [peer.path for peer in found.values()], repeats)
    return [Point(*fields) for fields in zip(found, ratios, rates)]


def text(x: float, y: float, words: object, anchor: str = "middle", more: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}"{more}>{words}</text>'


def draw(points: list[Point]) -> str:
    most_ratio = math.ceil(max(point.ratio for point in points) + 0.1)
    rates = [point.reads_per_second for point in points]
    low, high = math.log(min(rates) / 1.5), math.log(max(rates) * 1.8)

    def x_of(rate: float) -> float:
        return LEFT + (math.log(rate) - low) / (high - low) * (RIGHT - LEFT)

    def y_of(ratio: float) -> float:
        return BOTTOM - (ratio - 1) / (most_ratio - 1) * (BOTTOM - TOP)

    parts = [f'<rect width="{WIDTH}" height="{HEIGHT}" fill="#fff"/>']
    for ratio in range(1, most_ratio + 1, math.ceil(most_ratio / 8)):
        parts.append(f'<path d="M{LEFT} {y_of(ratio):.0f}H{RIGHT}" stroke="#ddd"/>')
        parts.append(text(LEFT - 8, y_of(ratio) + 4, ratio, "end"))
    for rate in (digit * 10**power for power in range(7) for digit in (1, 2, 5)):
        if LEFT <= x_of(rate) <= RIGHT:
            parts.append(f'<path d="M{x_of(rate):.0f} {TOP}V{BOTTOM}" stroke="#ddd"/>')
            parts.append(text(x_of(rate), BOTTOM + 18, f"{rate:,}"))
    parts.append(text((LEFT + RIGHT) / 2, HEIGHT - 10, "random 4 KiB reads a second"))
    upright = ' transform="rotate(-90)"'
    parts.append(text(-(TOP + BOTTOM) / 2, 22, "compression ratio", more=upright))
    for point in points:
        x, y = x_of(point.reads_per_second), y_of(point.ratio)
        fill = f' fill="{COLOURS[point.name.split()[0]]}"'
        parts.append(f'<circle cx="{x:.0f}" cy="{y:.0f}" r="5"{fill}/>')
        parts.append(text(x, y - 10, point.name, more=fill))
    size = f'width="{WIDTH}" height="{HEIGHT}" font-family="sans-serif" font-size="13"'
    return "\n".join([f'<svg xmlns="http://www.w3.org/2000/svg" {size}>', *parts, "</svg>\n"])


def main() -> None:
    parser = harness.new_parser(__doc__)
    parser.add_argument("picture", type=Path, help="the SVG file to write")
    parser.add_argument("--repeats", type=harness.positive(int), default=5, help="(5)")
    arguments = parser.parse_args()
    peers.require(["btrfs", "squashfs"])
    with harness.work_folder(arguments) as work:
        points = measure(arguments.data, work, arguments.repeats)
    harness.print_machine()
    rows = [[one.name, *map(harness.figure, (one.ratio, one.reads_per_second))] for one in points]
    harness.print_table(["", "ratio", "reads a second"], rows)
    arguments.picture.write_text(draw(points))


if __name__ == "__main__":
    main()
