"""The workloads of the speed benchmark.

A workload gets a Trial whose filesystem is freshly mounted, with cold caches, and holds what the
workload's `prepare` put there. Timed loops do nothing but the calls: results are checked after.
"""

import contextlib
import functools
import multiprocessing
import os
import random
import sqlite3
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Callable

import harness
import postgres
from harness import MEGABYTE
from support.calls import opened
from support.host import KIB, MIB, PAGE
from support.program import run
from support.trees import assert_same_tree

STRIDE = 128 * KIB
ROW_BYTES = 400
BULK_SECONDS = 6
LOG_PAUSE_SECONDS = 0.01


class Inputs:
    """The data that every filesystem is given."""

    def __init__(self, folder, limit_bytes, tree):
        self.data = harness.joined_files(folder, limit_bytes)
        self.tree = tree
        self._folder = folder

    @functools.cached_property
    def quarter(self):
        return harness.joined_files(self._folder, len(self.data) // 4)

    @functools.cached_property
    def noise(self):
        return os.urandom(len(self.data))

    @functools.cached_property
    def entry_count(self):
        return 1 + sum(1 for _ in self.tree.rglob("*"))

    @property
    def row_count(self):
        return len(self.quarter) // ROW_BYTES

    def row(self, key):
        return self.quarter[key * ROW_BYTES:(key + 1) * ROW_BYTES]


def verify(condition):
    if not condition:
        raise AssertionError("what was read back is not what was written")


def write_file(path, data):
    view = memoryview(data)
    with open(path, "wb") as file:
        for offset in range(0, len(data), MIB):
            file.write(view[offset:offset + MIB])


def with_file(path, inputs):
    write_file(path / "file", inputs.data)


def with_small_file(path, inputs):
    write_file(path / "file", inputs.quarter)


def with_tree(path, inputs):
    run("cp", "-a", "--reflink=never", f"{inputs.tree}/.", path / "tree")


def with_database(path, inputs):
    with contextlib.closing(sqlite3.connect(path / "database")) as database, database:
        database.execute("create table rows (key integer primary key, value blob)")
        rows = ((key, inputs.row(key)) for key in range(inputs.row_count))
        database.executemany("insert into rows values (?, ?)", rows)


def scattered_offsets(trial):
    """One page in each 128 KiB, so that no read profits from another's decoding."""
    starts = range(0, len(trial.inputs.data) - STRIDE + 1, STRIDE)
    offsets = [start + trial.random.randrange(0, STRIDE, PAGE) for start in starts]
    trial.random.shuffle(offsets)
    return offsets


def verify_pages(trial, offsets, pages):
    verify(pages == [trial.inputs.data[offset:offset + PAGE] for offset in offsets])


def random_reads(trial, warm=False, threads=1):
    offsets = scattered_offsets(trial)
    # Made beforehand: a new buffer for each read would time the page faults of this program.
    pages = [bytearray(b"\xff") * PAGE for _ in offsets]
    reads = [([page], offset) for page, offset in zip(pages, offsets)]

    def read_share(first):
        for buffers, offset in reads[first::threads]:
            os.preadv(file, buffers, offset)

    if warm:
        trial.peer.cache_backing_files()
    with opened(trial.path / "file", os.O_RDONLY) as file, ThreadPoolExecutor(threads) as pool:
        with trial.timed(reads=len(offsets)):
            list(pool.map(read_share, range(threads)))
    verify_pages(trial, offsets, pages)
    return len(offsets) / trial.seconds


def sequential_read(trial):
    buffer = bytearray(b"\xff") * len(trial.inputs.data)
    view = memoryview(buffer)
    with open(trial.path / "file", "rb", buffering=0) as file, trial.timed():
        for offset in range(0, len(buffer), MIB):
            file.readinto(view[offset:offset + MIB])
    verify(buffer == trial.inputs.data)
    return len(buffer) / MEGABYTE / trial.seconds


def sequential_write(trial, incompressible=False):
    data = trial.inputs.noise if incompressible else trial.inputs.data
    with trial.timed_through_unmount():
        write_file(trial.path / "file", data)
    verify((trial.path / "file").read_bytes() == data)
    trial.details = {"compression ratio": len(data) / trial.peer.stored_bytes()}
    return len(data) / MEGABYTE / trial.seconds


def random_pages(generator, data, size, count):
    """Pairs of a page of `data` and an offset below `size` to write it at."""
    view = memoryview(data)
    sources = (generator.randrange(0, len(data), PAGE) for _ in range(count))
    return [(view[at:at + PAGE], generator.randrange(0, size, PAGE)) for at in sources]


def random_overwrites(trial, sync, count=None):
    expected = bytearray(trial.inputs.quarter)
    count = count or len(expected) // PAGE // (12 if sync else 1)
    writes = random_pages(trial.random, trial.inputs.data, len(expected), count)
    with trial.timed_through_unmount(), opened(trial.path / "file") as file:
        start = time.perf_counter()
        for page, offset in writes:
            os.pwrite(file, page, offset)
            if sync:
                os.fsync(file)
        if sync:
            trial.details = {"without the unmount, /s": count / (time.perf_counter() - start)}
    for page, offset in writes:
        expected[offset:offset + PAGE] = page
    verify((trial.path / "file").read_bytes() == expected)
    return count / trial.seconds


def copy_tree(trial):
    size = sum(len(path.read_bytes()) for path, _ in harness.regular_files(trial.inputs.tree))
    with trial.timed_through_unmount():
        with_tree(trial.path, trial.inputs)
    # bindfs keeps times to the microsecond.
    assert_same_tree(trial.inputs.tree, trial.path / "tree", ignore=("mtime", "owner"))
    return size / MEGABYTE / trial.seconds


def find_in_tree(trial):
    with trial.timed():
        sizes = run("find", trial.path / "tree", "-printf", "%s\\n").stdout
    verify(sizes.count("\n") == trial.inputs.entry_count)
    return trial.inputs.entry_count / trial.seconds


def remove_tree(trial):
    with trial.timed_through_unmount():
        run("rm", "-rf", trial.path / "tree")
    verify(not (trial.path / "tree").exists())
    return trial.inputs.entry_count / trial.seconds


def select_rows(database, keys):
    query = "select value from rows where key = ?"
    return [database.execute(query, (key,)).fetchone()[0] for key in keys]


def database_queries(trial):
    keys = trial.random.sample(range(trial.inputs.row_count), trial.inputs.row_count // 100)
    with contextlib.closing(sqlite3.connect(trial.path / "database")) as database:
        with trial.timed(reads=len(keys)):
            values = select_rows(database, keys)
    verify(values == [trial.inputs.row(key) for key in keys])
    return len(keys) / trial.seconds


def database_commits(trial):
    keys = trial.random.sample(range(trial.inputs.row_count), trial.inputs.row_count // 200)
    values = [trial.inputs.row(key) for key in reversed(keys)]
    with trial.timed_through_unmount():
        with contextlib.closing(sqlite3.connect(trial.path / "database")) as database:
            database.executescript("pragma journal_mode = wal; pragma synchronous = full")
            for key, value in zip(keys, values):
                database.execute("update rows set value = ? where key = ?", (value, key))
                database.commit()
    with contextlib.closing(sqlite3.connect(trial.path / "database")) as database:
        verify(select_rows(database, keys) == values)
    return len(keys) / trial.seconds


def churn(trial):
    """Writes a file, makes garbage of scattered parts of it, and compacts."""
    data = trial.inputs.data
    write_file(trial.path / "churn", data)
    with opened(trial.path / "churn") as file:
        os.fsync(file)
        for page, offset in random_pages(random.Random(0), data, len(data), len(data) // PAGE // 8):
            os.pwrite(file, page, offset)
        os.fsync(file)
    trial.peer.compact()


def reads_under_load(trial):
    """Reads at a steady pace for as long as the churn lasts, each time past the mount's cache."""
    offsets, pages, delays = [], [], []
    writer = multiprocessing.get_context("fork").Process(target=churn, args=(trial,), daemon=True)
    writer.start()
    with opened(trial.path / "file", os.O_RDONLY) as file:
        while writer.is_alive() or len(delays) < 2:
            os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
            for offset in scattered_offsets(trial)[:200]:
                start = time.perf_counter()
                pages.append(os.pread(file, PAGE, offset))
                delays.append(time.perf_counter() - start)
                offsets.append(offset)
                time.sleep(0.0005)
    verify(writer.exitcode == 0)
    verify_pages(trial, offsets, pages)
    return statistics.quantiles(delays, n=100)[98] * 1000


def write_in_bulk(path: Path, data: bytes, seconds: float, rate) -> None:
    """Writes new files for about that long, and reports MB/s up to the end of the last."""
    start, view, written = time.perf_counter(), memoryview(data), 0
    while time.perf_counter() < start + seconds:
        with open(path / f"bulk{written}", "wb", buffering=0) as file:
            # No two files have a page in common.
            first = written % 4001
            for offset in range(first, len(data), MIB):
                written += file.write(view[offset:offset + MIB])
                if time.perf_counter() > start + seconds:
                    break
    rate.value = written / MEGABYTE / (time.perf_counter() - start)


def keep_a_log(path: Path, go_on: Callable[[], bool]) -> tuple[list[float], list[float]]:
    """Appends and fsyncs lines, with a mkdir and a stat between. Returns the fsyncs' and all ms."""
    syncs, calls, line = [], [], b"2026-01-01 00:00:00 a line of a log\n"

    def timed(call: Callable, *arguments) -> float:
        start = time.perf_counter()
        call(*arguments)
        calls.append((time.perf_counter() - start) * 1000)
        return calls[-1]

    with opened(path / "log", os.O_WRONLY | os.O_CREAT | os.O_APPEND) as file:
        before = os.fstat(file).st_size
        while go_on():
            timed(os.write, file, line)
            syncs.append(timed(os.fsync, file))
            folder = path / f"folder{before}.{len(syncs)}"
            timed(os.mkdir, folder)
            timed(os.stat, folder)
            time.sleep(LOG_PAUSE_SECONDS)
    verify((path / "log").read_bytes()[before:] == line * len(syncs))
    return syncs, calls


def log_beside_bulk(trial) -> float:
    """A log alone, a bulk writer alone, and then the two together."""
    context = multiprocessing.get_context("fork")
    rates = [context.Value("d"), context.Value("d")]
    folders = [trial.path / name for name in ("alone", "beside")]
    deadline = time.perf_counter() + 1
    idle, _ = keep_a_log(trial.path, lambda: time.perf_counter() < deadline)
    for folder, rate in zip(folders, rates):
        folder.mkdir()
        trial.unmount()
        trial.peer.mount()
        arguments = (folder, trial.inputs.data, BULK_SECONDS, rate)
        writer = context.Process(target=write_in_bulk, args=arguments, daemon=True)
        writer.start()
        if folder == folders[1]:
            syncs, calls = keep_a_log(trial.path, writer.is_alive)
        writer.join()
        verify(writer.exitcode == 0)
    trial.details = {
        "fsync alone, ms": statistics.median(idle),
        "slowest call, ms": max(calls),
        "bulk MB/s alone": rates[0].value,
        "bulk MB/s beside": rates[1].value,
    }
    return statistics.median(syncs)


@dataclass(frozen=True)
class Workload:
    title: str
    unit: str
    run: Callable
    prepare: Callable = None
    changes_files: bool = True
    dictfs_options: str = ""

    @property
    def btrfs_compression(self) -> str:
        return "lzo" if self.dictfs_options == "mode=fast" else "zstd:3"

    @property
    def lower_is_better(self):
        return self.unit == "ms"


def reading(title, unit, function, prepare, **settings):
    return Workload(title, unit, functools.partial(function, **settings), prepare, False)


def writing(title, unit, function, prepare=None, options="", **settings):
    return Workload(title, unit, functools.partial(function, **settings), prepare, True, options)


WORKLOADS = {
    "cold-reads": reading("4 KiB random reads, cold", "/s", random_reads, with_file),
    "warm-reads": reading(
        "4 KiB random reads, backing files cached", "/s", random_reads, with_file, warm=True
    ),
    "cold-reads-2": reading(
        "4 KiB random reads, cold, two threads", "/s", random_reads, with_file, threads=2
    ),
    "warm-reads-2": reading(
        "4 KiB random reads, backing files cached, two threads",
        "/s",
        random_reads,
        with_file,
        warm=True,
        threads=2,
    ),
    "synced-writes": writing(
        "4 KiB random overwrites, fsync each", "/s", random_overwrites, with_small_file, sync=True
    ),
    "first-writes": writing(
        "the first 300 of them after a mount",
        "/s",
        random_overwrites,
        with_small_file,
        sync=True,
        count=300,
    ),
    "buffered-writes": writing(
        "4 KiB random overwrites, buffered", "/s", random_overwrites, with_small_file, sync=False
    ),
    "read": reading("sequential read, cold", "MB/s", sequential_read, with_file),
    "write": writing("sequential write", "MB/s", sequential_write),
    "write-fast": writing(
        "sequential write, `mode=fast` and lzo", "MB/s", sequential_write, options="mode=fast"
    ),
    "write-1": writing(
        "sequential write, `threads=1`", "MB/s", sequential_write, options="threads=1"
    ),
    "write-noise": writing(
        "sequential write, incompressible", "MB/s", sequential_write, incompressible=True
    ),
    "copy": writing("`cp -a` of a tree", "MB/s", copy_tree),
    "find": reading("`find` with sizes, cold", "entries/s", find_in_tree, with_tree),
    "remove": writing("`rm -r`, cold", "entries/s", remove_tree, with_tree),
    "queries": reading("SQLite point queries, cold", "/s", database_queries, with_database),
    "commits": writing("SQLite commits, WAL", "/s", database_commits, with_database),
    "pgbench": writing(
        "PostgreSQL's pgbench, two clients", "/s", postgres.pgbench, postgres.load, "allow_other"
    ),
    "latency": writing("read p99 during writing and compaction", "ms", reads_under_load, with_file),
    "beside": writing("fsync beside a bulk writer", "ms", log_beside_bulk),
    "beside-fast": writing(
        "the same, `mode=fast` and lzo", "ms", log_beside_bulk, options="mode=fast"
    ),
    "beside-max": writing("the same, `mode=max`", "ms", log_beside_bulk, options="mode=max"),
}
