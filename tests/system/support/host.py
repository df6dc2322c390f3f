"""Mounts, loop images and other services of the host's kernel."""

import fcntl
import os
import re
import struct
import time
from pathlib import Path

from support.program import run

KIB, MIB, GIB, TIB = 1 << 10, 1 << 20, 1 << 30, 1 << 40
PAGE = 4096

EXT4_IOC_SHUTDOWN = 0x8004587D
EXT4_GOING_FLAGS_NOLOGFLUSH = struct.pack("I", 2)


def wait_until(condition, what, seconds=30):
    """Polls `condition` and returns its first true result."""
    deadline = time.monotonic() + seconds
    pause = 0.002
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s for {what}")
        time.sleep(pause)
        pause = min(pause * 1.3, 0.1)
    return result


def mount_points():
    """Every mount point, oldest first. Touches none of them, so a dead mount does no harm."""
    lines = Path("/proc/self/mountinfo").read_bytes().splitlines()
    escaped = (line.split(b" ")[4] for line in lines)
    plain = (re.sub(rb"\\([0-7]{3})", lambda m: bytes([int(m[1], 8)]), name) for name in escaped)
    return [Path(os.fsdecode(name)) for name in plain]


def is_mounted(path):
    return Path(path) in mount_points()


def detach(path):
    """Unmounts `path` even if it is busy or its server is dead."""
    if os.geteuid() == 0:
        run("umount", "--lazy", "--no-canonicalize", "--internal-only", path, status=None)
    else:
        run("fusermount3", "-u", "-z", path, status=None)


def detach_all_under(folder):
    for path in reversed(mount_points()):
        if path.is_relative_to(folder):
            detach(path)


def shows_birth_times() -> bool:
    """FUSE has no statx before Linux 6.6."""
    return tuple(map(int, re.findall(r"\d+", os.uname().release)[:2])) >= (6, 6)


def disk_usage(path):
    """What `du` counts, in bytes."""
    return int(run("du", "--summarize", "--block-size=1", path).stdout.split()[0])


def run_in_private_namespace(script, *arguments, **options):
    """Runs a shell script whose mounts nobody else sees. They, and its processes, end with it."""
    unshare = ["unshare", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
    return run(*unshare, "sh", "-euc", script, "sh", *arguments, **options)


class LoopImage:
    """A new filesystem in a sparse file, mounted at `path`. Needs root."""

    def __init__(self, folder, size_bytes, mkfs=("mkfs.ext4", "-q", "-m0", "-b4096"), options=""):
        self.image = Path(folder) / "image"
        self.path = Path(folder) / "disk"
        self.options = options
        self.path.mkdir(parents=True)
        self._make_image(size_bytes)
        run(*mkfs, self.image)
        self.mount()

    def _make_image(self, size_bytes):
        with open(self.image, "xb") as image:
            image.truncate(size_bytes)

    def mount(self):
        run("mount", "-o", f"loop,{self.options}".rstrip(","), self.image, self.path)

    def unmount(self):
        run("umount", self.path)
        # A mount namespace made meanwhile keeps the old filesystem alive, cut off or not, and the
        # next mount would get that one.
        wait_until(lambda: not run("losetup", "-j", self.image).stdout, "the loop device", 100)

    def cut_off(self):
        """Stops this ext4 image as a power failure would: what was not synced never arrives."""
        descriptor = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)
        try:
            # Were the image not mounted, the request would go to the filesystem that holds it.
            device = os.fstat(descriptor).st_dev
            numbers = f"{os.major(device)}:{os.minor(device)}"
            backing = Path("/sys/dev/block", numbers, "loop/backing_file")
            if not backing.exists() or not self.image.samefile(backing.read_text().rstrip("\n")):
                raise RuntimeError(f"{self.path} is not a mount of {self.image}")
            fcntl.ioctl(descriptor, EXT4_IOC_SHUTDOWN, EXT4_GOING_FLAGS_NOLOGFLUSH)
        finally:
            os.close(descriptor)

    def free_bytes(self):
        status = os.statvfs(self.path)
        return status.f_bavail * status.f_frsize

    def close(self):
        if is_mounted(self.path):
            detach(self.path)
        self.image.unlink(missing_ok=True)
