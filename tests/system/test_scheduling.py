"""Where the server's threads run, and that no request is left waiting because of it."""

import contextlib
import os
import subprocess
import threading

import pytest
from support import calls, samples
from support.host import MIB, PAGE, wait_until
from support.needs import need

CORES = sorted(os.sched_getaffinity(0))


@pytest.fixture(autouse=True)
def restore_affinity():
    need(len(CORES) > 1, "two cores")
    yield
    os.sched_setaffinity(0, CORES)


def core_sets(volume):
    threads = os.listdir(f"/proc/{volume.pid}/task")
    return [os.sched_getaffinity(int(thread)) for thread in threads]


def ask_and_get_core_sets(volume):
    for _ in range(300):
        os.statvfs(volume.path)
    return core_sets(volume)


@contextlib.contextmanager
def all_cores_busy():
    with contextlib.ExitStack() as stack:
        for core in CORES[:8]:
            process = stack.enter_context(subprocess.Popen(["sh", "-c", "while :; do :; done"]))
            stack.callback(process.kill)
            os.sched_setaffinity(process.pid, {core})
        yield


def test_a_lone_caller_is_served_on_its_core_and_nothing_stays_pinned(volume):
    for core in CORES[:2]:
        os.sched_setaffinity(0, {core})
        wait_until(lambda: {core} in ask_and_get_core_sets(volume), "the server to follow")
    wait_until(lambda: all(cores == set(CORES) for cores in core_sets(volume)), "its release")


def test_the_server_keeps_to_the_cores_that_it_was_given(new_volume):
    os.sched_setaffinity(0, {CORES[0]})
    volume = new_volume()
    os.sched_setaffinity(0, {CORES[1]})
    for _ in range(10):
        assert all(cores == {CORES[0]} for cores in ask_and_get_core_sets(volume))


def test_reads_and_unmount_finish_while_other_work_wants_every_core(volume):
    content = samples.mixed(8 * MIB, 1)
    (volume / "file").write_bytes(content)
    volume.remount()
    with all_cores_busy():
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
