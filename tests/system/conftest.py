"""Fixtures for the tests that drive the built program.

DICTFS names the program. DICTFS_TIME_FACTOR stretches every time limit, for sanitizer builds.
"""

import contextlib
import itertools
import os
import shutil
import signal
import tempfile
import threading
from pathlib import Path

import pytest
from support.host import LoopImage, detach_all_under
from support.needs import need_fuse, need_loop_devices, need_programs
from support.program import DICTFS
from support.volume import Volume

DEFAULT_TIME_LIMIT_SECONDS = 120


def pytest_sessionstart():
    if not os.access(DICTFS, os.X_OK):
        raise pytest.UsageError(f"{DICTFS} is missing; build it, or set DICTFS to the program")
    # Under nohup, programs would inherit the ignored SIGHUP. They do not inherit a handler.
    if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
        signal.signal(signal.SIGHUP, lambda *_: None)


@pytest.fixture(autouse=True)
def on_timeout(request):
    """Fails a test that hangs. Yields a list of functions to call first, to free it."""
    marker = request.node.get_closest_marker("time_limit")
    seconds = marker.args[0] if marker else DEFAULT_TIME_LIMIT_SECONDS
    seconds *= float(os.environ.get("DICTFS_TIME_FACTOR", 1))
    actions = []

    def expire():
        signal.pthread_kill(threading.main_thread().ident, signal.SIGALRM)
        # No signal interrupts a call that waits for a FUSE server: only the server's end does.
        for action in actions:
            action()

    signal.signal(signal.SIGALRM, lambda *_: pytest.fail(f"still running after {seconds:g} s"))
    timer = threading.Timer(seconds, expire)
    timer.daemon = True
    timer.start()
    yield actions
    timer.cancel()


@pytest.fixture
def folder():
    """A scratch folder that other users may enter. Mounts left in it are detached afterwards."""
    path = Path(tempfile.mkdtemp(prefix="dictfs-test-")).resolve()
    path.chmod(0o755)
    yield path
    detach_all_under(path)
    shutil.rmtree(path, ignore_errors=True)


@pytest.fixture
def new_volume(folder, on_timeout):
    """Makes mounted volumes: new_volume("dedup"), new_volume(store=disk.path / "store")."""
    need_fuse()
    volumes = []

    def make(options="", store=None, mount=True):
        volume = Volume(folder / f"volume{len(volumes)}", store, options)
        volumes.append(volume)
        on_timeout.append(lambda: volume.process and volume.process.kill())
        return volume.mount() if mount else volume

    yield make
    ended = [volume.process.poll() for volume in volumes if volume.process]
    for volume in reversed(volumes):
        volume.kill()
        print(f"log of {volume.path}:\n{volume.log()[-20_000:]}")
    assert not any(ended), f"a server died unnoticed: exit statuses {ended}"
    assert not any("Sanitizer" in volume.log() for volume in volumes)


@pytest.fixture
def volume(new_volume):
    """A new store, mounted with default options."""
    return new_volume()


@pytest.fixture
def new_disk(folder):
    """Makes mounted ext4 loop images: new_disk(64 * MIB)."""
    need_loop_devices()
    need_programs("mkfs.ext4")
    numbers = itertools.count()
    with contextlib.ExitStack() as disks:

        def make(size_bytes, **options):
            disk = LoopImage(folder / f"disk{next(numbers)}", size_bytes, **options)
            return disks.enter_context(contextlib.closing(disk))

        yield make
