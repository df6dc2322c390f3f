"""The server's request threads leave no request waiting, and rest when there is none."""

import contextlib
import os
import re
import subprocess
import sys
import threading
import time

import pytest
from support import calls, samples
from support.host import MIB, PAGE, wait_until
from support.needs import need
from support.program import run

CORES = sorted(os.sched_getaffinity(0))[:2]


@pytest.fixture(autouse=True)
def keep_to_two_cores():
    need(len(CORES) == 2, "two cores")
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, CORES)
    yield
    os.sched_setaffinity(0, before)


@contextlib.contextmanager
def running(*command, core=None):
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            if core is not None:
                os.sched_setaffinity(process.pid, {core})
            yield
        finally:
            process.kill()


def test_the_server_stops_polling_when_its_caller_has_stopped_asking(volume):
    def ticks():
        with open(f"/proc/{volume.pid}/stat") as status:
            return sum(map(int, status.read().rpartition(")")[2].split()[11:13]))

    for _ in range(2000):
        os.statvfs(volume.path)
    before = ticks()
    time.sleep(1)
    assert ticks() - before < os.sysconf("SC_CLK_TCK") / 4


def test_reads_and_unmount_finish_while_other_work_wants_every_core(volume):
    content = samples.mixed(8 * MIB, 1)
    (volume / "file").write_bytes(content)
    volume.remount()
    spin = ("sh", "-c", "while :; do :; done")
    with running(*spin, core=CORES[0]), running(*spin, core=CORES[1]):
        with calls.opened(volume / "file", os.O_RDONLY) as file:
            os.posix_fadvise(file, 0, 0, os.POSIX_FADV_RANDOM)
            for offset in reversed(range(0, len(content), PAGE)):
                assert os.pread(file, PAGE, offset) == content[offset:offset + PAGE]
        volume.unmount()


def test_a_request_is_served_while_an_earlier_one_waits_for_the_disk(new_volume, new_disk):
    disk = new_disk(64 * MIB)
    volume = new_volume(store=disk.path / "store")
    (volume / "file").write_bytes(b"content")
    volume.commit()
    syncer = threading.Thread(target=calls.fsync, args=[volume / "file"])
    subprocess.run(["fsfreeze", "--freeze", disk.path], check=True)
    try:
        os.utime(volume / "file")
        syncer.start()
        syncer.join(0.2)
        probe = subprocess.Popen(["stat", "--file-system", volume.path], stdout=subprocess.DEVNULL)
        assert probe.wait(timeout=30) == 0
        assert syncer.is_alive()
    finally:
        subprocess.run(["fsfreeze", "--unfreeze", disk.path], check=True)
    syncer.join()


def test_sync_read_is_agreed_with_the_kernel_only_when_asked_for(new_volume):
    async_read = 1
    for options, expected in (("debug", async_read), ("debug,sync_read", 0)):
        volume = new_volume(options)
        _, agreed = re.findall(r" flags=0x(\w+)", volume.log())
        assert int(agreed, 16) & async_read == expected


SEEKER = """
import os, sys
file = os.open(sys.argv[1], os.O_RDWR | os.O_CREAT)
for turn in range(1, 10**6):
    os.pwrite(file, b"x" * 100_000, turn << 20)
    os.lseek(file, (turn << 20) - 4096, os.SEEK_DATA)
"""


def test_a_signal_ends_the_server_while_requests_wait_for_other_requests(new_volume):
    for _ in range(5):
        volume = new_volume()
        with contextlib.ExitStack() as stack:
            for name in "abcd":
                stack.enter_context(running(sys.executable, "-c", SEEKER, volume / name))
            wait_until(lambda: len(os.listdir(volume.path)) == 4, "the seekers")
            # Only this would free a server that hangs in the kernel.
            stack.callback(run, "umount", "-fci", volume.path, status=None)
            volume.process.terminate()
            volume.process.wait(timeout=30)
        assert volume.wait() == 0
        volume.fsck()
