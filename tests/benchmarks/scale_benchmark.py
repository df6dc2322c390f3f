#!/usr/bin/python3
"""Runs each scenario at full size and at a tenth of it, to show which costs grow.

Full size is 1,000,000 files, 200,000 in one directory, a 10 GB file, a sparse 1 TB file, a
1 GB file overwritten ten times at random, and as much as 4 GB of the data as it is. It takes about
10 GB of disk.
"""

import contextlib
import functools
import os
import random
import string
import threading
import time

import harness
import peers
from harness import figure
from speed_workloads import verify
from support.calls import data_ranges, opened
from support.host import MIB, PAGE
from support.program import run

PROBES = 5000
UNITS = {"µs": 1e6, "ms": 1e3}


@functools.cache
def letter_shuffle(lap):
    """A table for bytes.translate() that leaves data as compressible as it was."""
    generator = random.Random(lap)
    alphabets = [string.ascii_lowercase.encode(), string.ascii_uppercase.encode()]
    shuffled = [bytes(generator.sample(letters, len(letters))) for letters in alphabets]
    return bytes.maketrans(b"".join(alphabets), b"".join(shuffled))


class Scenario:
    """One store, the data to fill it with, and the figures measured on it."""

    def __init__(self, peer, folder, data):
        self.peer, self.volume, self.path = peer, peer.volume, peer.path
        self.folder, self.data = folder, data
        self.random = random.Random(0)
        self.figures = {}

    @contextlib.contextmanager
    def timed(self, what, count=1, unit="µs"):
        start = time.perf_counter()
        yield
        self.figures[f"{what}, {unit}"] = (time.perf_counter() - start) / count * UNITS[unit]

    def piece(self, number, size):
        """The data cut into pieces of `size`, without end. Each lap shuffles the letters anew,
        so that no piece is stored as a copy of another."""
        lap, place = divmod(number, len(self.data) // size)
        return self.data[place * size:(place + 1) * size].translate(letter_shuffle(lap))

    def mount_cold(self):
        self.peer.evict_backing_files()
        with self.timed("mount", unit="ms"):
            self.peer.mount()

    def probes(self, limit):
        return self.random.sample(range(limit), min(PROBES, limit))

    def write_pieces(self, path, count):
        with open(path, "wb") as file:
            for number in range(count):
                file.write(self.piece(number, MIB))

    @contextlib.contextmanager
    def watched(self):
        """Samples the server's memory and descriptors, and records their peaks."""
        memory, descriptors, done = [0], [0], threading.Event()

        def watch():
            while not done.wait(0.05):
                # Between two mounts there is no server.
                with contextlib.suppress(AttributeError, OSError, StopIteration):
                    memory.append(self.volume.status_bytes("RssAnon"))
                    descriptors.append(len(os.listdir(f"/proc/{self.volume.pid}/fd")))

        threading.Thread(target=watch, daemon=True).start()
        yield
        done.set()
        self.figures["peak anonymous memory, MiB"] = max(memory) / MIB
        self.figures["peak descriptors"] = max(descriptors)


def small_files(scenario, count, per_directory):
    def path_of(number):
        return f"{scenario.path}/top/{number // per_directory}/file-{number * 2654435761 % 2**32:x}"

    with scenario.timed("create a 1,000-byte file", count):
        for number in range(count):
            if number % per_directory == 0:
                os.makedirs(os.path.dirname(path_of(number)))
            with opened(path_of(number)) as file:
                os.write(file, scenario.piece(number, 1000))
        scenario.peer.unmount()
    scenario.mount_cold()
    numbers = scenario.probes(count)
    with scenario.timed("open and read a random file", len(numbers)):
        for number in numbers:
            with opened(path_of(number), os.O_RDONLY) as file:
                verify(os.read(file, PAGE) == scenario.piece(number, 1000))
    with scenario.timed("list an entry with its size", count):
        sizes = run("find", scenario.path, "-type", "f", "-printf", "%s ").stdout
    verify(sizes == "1000 " * count)
    with scenario.timed("make a snapshot", unit="ms"):
        scenario.volume.snapshot("create", "all")
    scenario.volume.snapshot("delete", "all")
    with scenario.timed("remove a file", count):
        run("rm", "-r", scenario.path / "top")
        scenario.peer.unmount()


def many_files(scenario, count):
    small_files(scenario, count, 1000)


def one_directory(scenario, count):
    small_files(scenario, count, count)


def large_file(scenario, size):
    pieces, path = max(size // MIB, 1), scenario.path / "file"
    with scenario.timed("write a MiB", pieces, "ms"):
        scenario.write_pieces(path, pieces)
        scenario.peer.unmount()
    scenario.mount_cold()
    pages = scenario.probes(pieces * MIB // PAGE)
    with opened(path) as file:
        with scenario.timed("read a random page", len(pages)):
            read = [os.pread(file, PAGE, page * PAGE) for page in pages]
        for page, content in zip(pages, read):
            number, offset = divmod(page * PAGE, MIB)
            verify(content == scenario.piece(number, MIB)[offset:offset + PAGE])
        with scenario.timed("read a MiB in order", pieces, "ms"):
            for number in range(pieces):
                verify(os.pread(file, MIB, number * MIB) == scenario.piece(number, MIB))
        with scenario.timed("overwrite a random page", len(pages)):
            for page in pages:
                os.pwrite(file, scenario.piece(page + pieces * MIB // PAGE, PAGE), page * PAGE)
            os.fsync(file)
    with scenario.timed("remove a MiB", pieces):
        path.unlink()
        scenario.peer.unmount()


def sparse_file(scenario, size):
    pages = sorted(scenario.random.sample(range(size // PAGE), max(size // 20_000_000, 1)))
    with scenario.timed("write a scattered page", len(pages)):
        with opened(scenario.path / "file") as file:
            os.ftruncate(file, size)
            for page in pages:
                os.pwrite(file, b"!" + scenario.piece(page, PAGE - 1), page * PAGE)
        scenario.peer.unmount()
    scenario.figures["stored bytes for each page"] = scenario.volume.disk_usage() / len(pages)
    scenario.mount_cold()
    with opened(scenario.path / "file", os.O_RDONLY) as file:
        with scenario.timed("seek to the next data and hole", len(pages)):
            verify(sum(end - start for start, end in data_ranges(file)) == len(pages) * PAGE)
        with scenario.timed("read a page", len(pages)):
            for page in pages:
                verify(os.pread(file, PAGE, page * PAGE) == b"!" + scenario.piece(page, PAGE - 1))
    with scenario.timed("remove a page", len(pages)):
        (scenario.path / "file").unlink()
        scenario.peer.unmount()


def overwrites(scenario, size):
    pieces, path, volume = max(size // MIB, 1), scenario.path / "file", scenario.volume
    pages = list(range(pieces * MIB // PAGE))
    scenario.write_pieces(path, pieces)
    with scenario.timed("overwrite a page", 10 * len(pages)), opened(path) as file:
        for turn in range(1, 11):
            scenario.random.shuffle(pages)
            for count, page in enumerate(pages, 1):
                os.pwrite(file, scenario.piece(page + turn * len(pages), PAGE), page * PAGE)
                # Otherwise the kernel gathers a whole turn, and sends it on in order.
                if count % (len(pages) // 64) == 0:
                    os.fsync(file)
    sizes = {"straight afterwards": volume.disk_usage()}
    scenario.peer.unmount()
    sizes["after unmount"] = volume.disk_usage()
    volume.compact()
    sizes["after compact"] = volume.disk_usage()
    scenario.mount_cold()
    with peers.Dictfs(scenario.peer.folder) as fresh:
        with open(path, "rb") as file, open(fresh.path / "file", "wb") as copy:
            for page in range(len(pages)):
                content = file.read(PAGE)
                verify(content == scenario.piece(page + 10 * len(pages), PAGE))
                copy.write(content)
        fresh.unmount()
        for when, stored in sizes.items():
            scenario.figures[f"store / fresh copy, {when}"] = stored / fresh.volume.disk_usage()
    path.unlink()
    scenario.peer.unmount()
    volume.compact()
    scenario.figures["store after deleting and compact, kB"] = volume.disk_usage() / 1000


def real_data(scenario, size):
    """Varied data brings many dictionaries, which a random read may have to load."""
    path, volume = scenario.path / "file", scenario.volume
    size = min(size, harness.file_bytes(scenario.folder))
    with open(path, "wb") as file:
        for source, _ in harness.regular_files(scenario.folder):
            with open(source, "rb") as original:
                while file.tell() < size and (piece := original.read(MIB)):
                    file.write(piece)
    scenario.peer.unmount()
    kinds = volume.stats()["dictionaries"].values()
    scenario.figures["dictionaries"] = sum(kind["count"] for kind in kinds)
    scenario.peer.cache_backing_files()
    for name, options in (("", ""), (" with a tenth of the cache", "cache=4915K")):
        volume.mount(options)
        with opened(path, os.O_RDONLY) as file:
            os.posix_fadvise(file, 0, 0, os.POSIX_FADV_RANDOM)
            for _ in ("to fill the cache", "to measure"):
                pages = scenario.probes(size // PAGE)
                with scenario.timed(f"read a random page{name}", len(pages)):
                    for page in pages:
                        os.pread(file, PAGE, page * PAGE)
        volume.unmount()


SCENARIOS = {
    "files": (many_files, 1_000_000, "files"),
    "directory": (one_directory, 200_000, "files in one directory"),
    "large": (large_file, 10**10, "bytes in one file"),
    "sparse": (sparse_file, 10**12, "bytes in a sparse file"),
    "overwrites": (overwrites, 10**9, "bytes overwritten ten times"),
    "real": (real_data, 4 * 10**9, "bytes of the data as it is, at most"),
}


def measure(work, folder, data, function, size):
    harness.note(f"{function.__name__}: {size:,}")
    with peers.Dictfs(work) as peer:
        scenario = Scenario(peer, folder, data)
        with scenario.watched():
            function(scenario, size)
        peer.volume.fsck()
        return scenario.figures


def main():
    parser = harness.new_parser(__doc__)
    harness.add_list_option(parser, "--scenarios", SCENARIOS)
    parser.add_argument(
        "--factor", type=harness.positive(float), default=1, help="scales every size (1)"
    )
    arguments = parser.parse_args()
    with harness.work_folder(arguments) as work:
        data = harness.joined_files(arguments.data, 256 * MIB)
        if len(data) < MIB:
            parser.error("the scenarios need 1 MiB of data; name a larger folder")
        harness.print_machine()
        for name in arguments.scenarios:
            function, size, unit = SCENARIOS[name]
            size = max(round(size * arguments.factor), size // 10_000)
            tenth, full = (
                measure(work, arguments.data, data, function, each) for each in (size // 10, size)
            )
            rows = [
                [what, figure(tenth[what]), figure(value), f"{value / (tenth[what] or 1):.2f}x"]
                for what, value in full.items()
            ]
            harness.print_table([unit, f"{size // 10:,}", f"{size:,}", "growth"], rows)


if __name__ == "__main__":
    main()
