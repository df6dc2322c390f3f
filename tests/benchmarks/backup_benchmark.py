#!/usr/bin/python3
"""Times diff, an incremental send and deleting a snapshot for ten changed files, against rsync.

The trees have small files cut from the data, a thousand to a folder. The commands run on a mount.
"""

import argparse
import itertools
import os
import random
import shlex
import statistics
import time
from collections.abc import Callable
from pathlib import Path

import harness
from support.program import DICTFS, dictfs, run
from support.volume import Volume

FOLDER_FILES = 1000
FILE_BYTES = 300
ROUNDS = 5


def seconds_for(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def transfer(source: Volume, copy: Volume, *arguments: str) -> None:
    send = shlex.join([str(DICTFS), "send", str(source.path), *arguments])
    receive = shlex.join([str(DICTFS), "receive", str(copy.path)])
    run("bash", "-o", "pipefail", "-c", f"{send} | {receive}")


def path_of(root: Path, number: int) -> Path:
    return root / str(number // FOLDER_FILES) / str(number % FOLDER_FILES)


def fill(root: Path, files: int, data: Path) -> None:
    contents = (path.read_bytes() for path, _ in itertools.cycle(harness.regular_files(data)))
    pieces = (
        content[start:start + FILE_BYTES]
        for content in contents
        for start in range(0, len(content), FILE_BYTES)
    )
    for number, piece in zip(range(files), pieces):
        if number % FOLDER_FILES == 0:
            path_of(root, number).parent.mkdir()
        path_of(root, number).write_bytes(piece)


def one_round(source: Volume, copy: Volume, old: str, new: str, plain: Path) -> dict[str, float]:
    source.snapshot("create", new)
    with open(os.devnull, "wb") as nowhere:
        send = seconds_for(lambda: dictfs("send", source.path, new, "--from", old, stdout=nowhere))
    return {
        "diff": seconds_for(lambda: source.snapshot("diff", old, new)),
        "send": send,
        "send|receive": seconds_for(lambda: transfer(source, copy, new, "--from", old)),
        "delete": seconds_for(lambda: source.snapshot("delete", old)),
        "rsync -a": seconds_for(lambda: run("rsync", "-a", f"{source.path}/", plain)),
    }


def measure(folder: Path, data: Path, files: int, snapshots: int) -> dict[str, float]:
    source, copy = Volume(folder / "source").mount(), Volume(folder / "copy").mount()
    generator = random.Random(1)

    def change(count: int) -> None:
        for number in generator.sample(range(files), count):
            with open(path_of(source.path, number), "ab") as file:
                file.write(generator.randbytes(50).hex().encode())

    try:
        fill(source.path, files, data)
        for number in range(snapshots):
            source.snapshot("create", f"old-{number}")
            change(1)
        source.snapshot("create", "0")
        transfer(source, copy, "0")
        run("rsync", "-a", f"{source.path}/", folder / "plain")
        rounds = []
        for number in range(ROUNDS):
            change(10)
            rounds.append(one_round(source, copy, str(number), str(number + 1), folder / "plain"))
    finally:
        source.kill()
        copy.kill()
    return {name: statistics.median(one[name] for one in rounds) for name in rounds[0]}


def case(text: str) -> tuple[int, int]:
    files, snapshots = map(int, text.split(","))
    if files < 10 or snapshots < 0:
        raise argparse.ArgumentTypeError("needs ten files or more")
    return files, snapshots


def main() -> None:
    parser = harness.new_parser(__doc__)
    parser.add_argument("--case", type=case, action="append", metavar="FILES,SNAPSHOTS")
    arguments = parser.parse_args()
    for files, snapshots in arguments.case or [(100_000, 0), (1_000_000, 0), (100_000, 1000)]:
        with harness.work_folder(arguments) as folder:
            medians = measure(folder, arguments.data, files, snapshots)
        times = ", ".join(f"{name} {1000 * value:.0f} ms" for name, value in medians.items())
        print(f"{files:,} files, {snapshots:,} snapshots: {times}", flush=True)


if __name__ == "__main__":
    main()
