"""Random 4 KiB reads from all over a tree, of which several mounts hold a copy."""

import os
import random
import statistics
import time
from pathlib import Path

import harness
from support import calls
from support.host import PAGE

READS = 3000


def reads_per_second(top: Path, places: list[tuple[Path, int]]) -> float:
    """Opening is not timed. Each file leaves the cache after a read, with its neighbours' pages."""
    seconds = 0.0
    for name, offset in places:
        with calls.opened(top / name, os.O_RDONLY) as file:
            os.posix_fadvise(file, 0, 0, os.POSIX_FADV_RANDOM)
            start = time.perf_counter()
            os.pread(file, PAGE, offset)
            seconds += time.perf_counter() - start
            os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
    return len(places) / seconds


def median_rates(data: Path, tops: list[Path], repeats: int) -> list[float]:
    """Reads a second from each copy of `data`. They take turns, and read the same places."""
    found = harness.regular_files(data)
    files = [(path.relative_to(data), status.st_size) for path, status in found]
    generator = random.Random(0)
    rates: list[list[float]] = [[] for _ in tops]
    for _ in range(repeats):
        chosen = generator.choices(files, [size for _, size in files], k=READS)
        places = [(name, generator.randrange(size) // PAGE * PAGE) for name, size in chosen]
        for top, measured in zip(tops, rates):
            measured.append(reads_per_second(top, places))
    return [statistics.median(measured) for measured in rates]
