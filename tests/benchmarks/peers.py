"""The filesystems under comparison, behind one interface.

Each starts out new and mounted at `path`, and keeps all its state below `backing`.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import harness  # noqa: F401  Puts the support package on the path.
from support import calls
from support.host import GIB, MIB, LoopImage, detach_all_under, is_mounted, wait_until
from support.program import run
from support.volume import Volume


def require(peers):
    """Exits, naming the cause, if one of `peers` cannot run here."""
    programs = {"btrfs": "mkfs.btrfs", "bindfs": "bindfs", "squashfs": "mksquashfs"}
    if "btrfs" in peers and os.geteuid() != 0:
        sys.exit("btrfs on a loop image needs root; use sudo, or leave it out with --peers")
    for peer in peers:
        if peer in programs and not shutil.which(programs[peer]):
            sys.exit(f"{programs[peer]} is missing; install it, or leave {peer} out with --peers")


class Peer:
    def __init__(self, work):
        self.folder = Path(tempfile.mkdtemp(dir=work))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()
        detach_all_under(self.folder)
        shutil.rmtree(self.folder)

    def stop(self):
        """Ends the server, if there is one."""

    def compact(self):
        """Rewrites stored data to give back the space of what was overwritten."""

    def unmount(self):
        """Returns once everything is on the disk."""
        self._unmount()
        calls.syncfs(self.folder)

    def _backing_files(self):
        for folder, _, names in os.walk(self.backing):
            yield from filter(os.path.isfile, (os.path.join(folder, name) for name in names))

    def evict_backing_files(self):
        for path in self._backing_files():
            with open(path, "rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def cache_backing_files(self):
        for path in self._backing_files():
            with open(path, "rb") as file:
                for start, end in calls.data_ranges(file.fileno()):
                    for offset in range(start, end, MIB):
                        os.pread(file.fileno(), MIB, offset)


class Dictfs(Peer):
    def __init__(self, work, options=""):
        super().__init__(work)
        self.volume = Volume(self.folder, options=options)
        self.path, self.backing = self.volume.path, self.volume.store
        self.peak_resident_bytes = 0
        self.mount()

    def mount(self):
        self.volume.mount()

    def _unmount(self):
        self.peak_resident_bytes = self.volume.status_bytes("VmHWM")
        self.volume.unmount()

    def stop(self):
        self.volume.kill()

    def compact(self):
        self.volume.compact()


class Btrfs(Peer):
    def __init__(self, work, level=3):
        super().__init__(work)
        mkfs = ("mkfs.btrfs", "--quiet", "--metadata", "single")
        self.disk = LoopImage(self.folder, 256 * GIB, mkfs, f"noatime,compress-force=zstd:{level}")
        self.path, self.backing = self.disk.path, self.folder

    def _backing_files(self):
        yield self.disk.image

    def mount(self):
        self.disk.mount()

    def _unmount(self):
        self.disk.unmount()

    def compact(self):
        run("btrfs", "balance", "start", "-dusage=100", self.path)

    def stored_bytes(self):
        """Data and metadata in use, without the free space in their block groups."""
        run("btrfs", "filesystem", "sync", self.path)
        lines = run("btrfs", "filesystem", "df", "--raw", self.path).stdout.splitlines()
        counted = (line for line in lines if line.startswith(("Data", "Metadata")))
        return sum(int(line.rpartition("used=")[2]) for line in counted)


class Bindfs(Peer):
    def __init__(self, work):
        super().__init__(work)
        self.path, self.backing = self.folder / "mount", self.folder / "files"
        self.path.mkdir()
        self.backing.mkdir()
        self.mount()

    def mount(self):
        command = ["bindfs", "-f", "--no-allow-other", self.backing, self.path]
        self.process = subprocess.Popen(command)
        wait_until(lambda: is_mounted(self.path), "bindfs")
        os.statvfs(self.path)

    def _unmount(self):
        run("fusermount3", "-u", self.path)
        self.process.wait()

    def stop(self):
        self.process.kill()
        self.process.wait()
