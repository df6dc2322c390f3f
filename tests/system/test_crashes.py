"""The server is killed, or its disk is cut off, at seeded moments under load.

DICTFS_CRASHES sets the crashes in each of the ten cases, and DICTFS_SEED picks other seeds.
"""

import errno
import os
import random
import signal
import threading
import time

import pytest
from support import calls, samples
from support.checks import assert_content, fails_with
from support.host import MIB, is_mounted, wait_until
from support.needs import need_programs
from support.program import CommandFailed, dictfs
from support.promises import (
    Appender,
    Compactor,
    Crashed,
    Creator,
    Overwriter,
    Recompressor,
    Replacer,
    Snapshotter,
)

SEED = int(os.environ.get("DICTFS_SEED", 1))
CRASHES = int(os.environ.get("DICTFS_CRASHES", 3))

WRITERS = [Overwriter, Appender, Creator, Replacer]
SITUATIONS = {
    "writing": ("commit=1", WRITERS),
    "compacting": ("dedup", WRITERS + [Compactor]),
    "recompressing": ("mode=fast", WRITERS + [Recompressor]),
    "snapshots": ("dedup", WRITERS + [Snapshotter, Compactor]),
    "evicting": ("dictionaries=first+learned,max_dictionaries=2,commit=1", WRITERS),
}


class CrashRig:
    """With a disk, a crash is a power failure; without, it is kill -9."""

    def __init__(self, volume, disk, kinds, seed):
        print(f"replay with DICTFS_SEED={SEED}")
        self.volume, self.disk = volume, disk
        self.random = random.Random(seed)
        self.writers = [kind(volume, seed) for kind in kinds]
        self.early_errors = []
        for writer in self.writers:
            writer.set_up()
        volume.commit()

    def write_until_crash(self, writer):
        try:
            while not writer.crashing.is_set():
                writer.step()
        except (OSError, CommandFailed, Crashed) as error:
            if not writer.crashing.is_set():
                self.early_errors.append(error)

    def promise_count(self):
        return sum(writer.promise_count for writer in self.writers)

    def crash_under_load(self):
        threads = []
        enough = self.promise_count() + 2
        for writer in self.writers:
            writer.crashing.clear()
            threads.append(threading.Thread(target=self.write_until_crash, args=(writer,)))
            threads[-1].start()
        try:
            wait_until(lambda: self.promise_count() >= enough or self.early_errors, "two syncs")
            time.sleep(self.random.uniform(0, self.random.choice([0.05, 0.3, 0.7])))
            assert self.volume.process.poll() is None
        finally:
            for writer in self.writers:
                writer.crashing.set()
            if self.disk:
                self.disk.cut_off()
            self.volume.process.kill()
            # Until they have ended, the dead mount keeps the writers out of the folder beneath it.
            for thread in threads:
                thread.join()
        self.volume.kill()
        assert not self.early_errors
        if self.disk:
            self.disk.unmount()
            self.disk.mount()

    def verify(self):
        self.volume.fsck()
        self.volume.mount()
        for writer in self.writers:
            writer.verify()


@pytest.mark.time_limit(120 + 10 * CRASHES)
@pytest.mark.parametrize("situation", SITUATIONS)
@pytest.mark.parametrize("cause", ["kill", "power"])
def test_a_crash_keeps_every_promise(request, new_volume, cause, situation):
    options, kinds = SITUATIONS[situation]
    disk = request.getfixturevalue("new_disk")(512 * MIB) if cause == "power" else None
    volume = new_volume(options, store=disk and disk.path / "store")
    rig = CrashRig(volume, disk, kinds, f"{SEED} {cause} {situation}")
    for _ in range(CRASHES):
        rig.crash_under_load()
        rig.verify()
    volume.fsck()


def test_cutting_the_power_exposes_a_server_whose_syncs_do_nothing(new_disk, new_volume):
    need_programs("eatmydata")
    disk = new_disk(512 * MIB)
    volume = new_volume(store=disk.path / "store")
    rig = CrashRig(volume, disk, WRITERS, SEED)
    volume.environment = {"LD_PRELOAD": "libeatmydata.so"}
    volume.remount()
    volume.environment = {}
    rig.crash_under_load()
    with pytest.raises((AssertionError, OSError)):
        rig.verify()


def test_closed_files_become_durable_without_a_sync(new_disk, new_volume):
    disk = new_disk(64 * MIB)
    volume = new_volume(store=disk.path / "store")
    data = samples.text(100_000)
    (volume / "file").write_bytes(data)
    time.sleep(3)  # The promise is one second after the last change.
    disk.cut_off()
    volume.kill()
    disk.unmount()
    disk.mount()
    assert_content(volume.mount() / "file", data)


@pytest.mark.parametrize("stop", ["SIGTERM", "SIGINT", "SIGHUP"])
def test_a_signal_commits_and_unmounts(volume, stop):
    data = samples.mixed(3 * MIB)
    (volume / "closed").write_bytes(data)
    file = os.open(volume / "open", os.O_WRONLY | os.O_CREAT)
    os.write(file, data)
    volume.process.send_signal(signal.Signals[stop])
    status = volume.wait()
    os.closerange(file, file + 1)
    assert status == 0
    assert not is_mounted(volume.path)
    volume.fsck()
    volume.mount()
    assert_content(volume / "closed", data)
    assert_content(volume / "open", data)


def test_an_io_error_turns_the_volume_read_only_and_says_why(new_disk, new_volume):
    disk = new_disk(64 * MIB)
    volume = new_volume(store=disk.path / "store")
    data = samples.text(100_000)
    calls.write_synced(volume / "safe", data)
    with calls.opened(volume / "doomed") as file:
        disk.cut_off()
        with fails_with(errno.EIO, errno.EROFS):
            os.write(file, data)
            os.fsync(file)
        with fails_with(errno.EIO, errno.EROFS):
            os.fsync(file)
    with fails_with(errno.EROFS):
        (volume / "new").mkdir()
    assert "read-only" in volume.log() and "Input/output error" in volume.log()
    assert dictfs("unmount", volume.path, status=None).returncode != 0
    assert volume.wait() != 0

    disk.unmount()
    disk.mount()
    volume.fsck()
    assert_content(volume.mount() / "safe", data)
