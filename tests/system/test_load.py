"""Eight processes of mixed operations, with upkeep running beside them.

DICTFS_LOAD_SECONDS sets how long, and DICTFS_SEED picks other seeds.
"""

import contextlib
import errno
import itertools
import multiprocessing
import os
import random
import time

import pytest
from support import calls, samples
from support.host import PAGE
from support.model import Model
from support.trees import assert_same_tree, describe

SEED = int(os.environ.get("DICTFS_SEED", 1))
SECONDS = float(os.environ.get("DICTFS_LOAD_SECONDS", 6))
PROCESSES = 8


def contend(shared, generator):
    """Races the other processes for a few names."""
    first, second = (shared / str(generator.randrange(4)) for _ in range(2))
    offset = generator.randrange(64) * PAGE
    with calls.opened(first) as file:
        os.pwrite(file, generator.randbytes(1) * 4 * PAGE, offset)
        try:
            match generator.randrange(6):
                case 0:
                    first.rename(second)
                case 1:
                    first.unlink()
                case 2:
                    os.ftruncate(file, offset)
                case 3:
                    calls.punch_hole(file, offset, 2 * PAGE)
                case 4:
                    with calls.opened(second) as target:
                        calls.copy_range(file, target, 16 * PAGE, 0, 32 * PAGE)
                case 5:
                    os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
                    os.pread(file, 64 * PAGE, 0)
        except OSError as error:
            if error.errno != errno.ENOENT:
                raise


def work(plain, mounted, shared, seed, deadline):
    model, generator = Model(plain, mounted, seed), random.Random(seed)
    while time.monotonic() < deadline:
        for _ in range(10):
            model.step()
        contend(shared, generator)
    model.close_all()


def keep_up(volume, deadline):
    for turn in itertools.count():
        if time.monotonic() > deadline:
            return
        volume.compact()
        volume.snapshot("create", str(turn))
        frozen = volume / f".snapshots/{turn}/{turn % PROCESSES}"
        before = describe(frozen)
        volume.stats()
        if turn % 3 == 1:
            volume.recompress("default")
        assert_same_tree(before, frozen)
        if turn >= 2:
            volume.snapshot("delete", str(turn - 2))


@pytest.mark.time_limit(120 + SECONDS)
def test_eight_processes_and_upkeep_disturb_each_other_in_nothing(new_volume, folder):
    volume = new_volume("dedup,max_dictionaries=4,commit=1")
    shared = volume / "shared"
    shared.mkdir()
    samples.mixed(1)  # Made once, before the processes part.
    pairs = [(folder / str(number), volume / str(number)) for number in range(PROCESSES)]
    deadline = time.monotonic() + SECONDS
    with contextlib.ExitStack() as stack:
        workers = []
        for plain, mounted in pairs:
            plain.mkdir()
            mounted.mkdir()
            arguments = (plain, mounted, shared, f"{SEED} {plain.name}", deadline)
            workers.append(multiprocessing.get_context("fork").Process(target=work, args=arguments))
            workers[-1].start()
            stack.callback(workers[-1].kill)
        keep_up(volume, deadline)
        for worker in workers:
            worker.join()
        assert [worker.exitcode for worker in workers] == [0] * PROCESSES

    before = describe(shared)
    volume.fsck()
    volume.mount()
    assert_same_tree(before, shared)
    for plain, mounted in pairs:
        assert_same_tree(plain, mounted, ignore=("mtime",))
