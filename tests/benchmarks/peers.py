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
from support.host import GIB, MIB, LoopImage, detach_all_under, disk_usage, is_mounted, wait_until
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

    def stored_bytes(self):
        return disk_usage(self.backing)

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


class Image(Peer):
    """What `dictfs pack` wrote."""

    def __init__(self, work: Path, image: Path) -> None:
        super().__init__(work)
        self.volume = Volume(self.folder, store=image).mount()
        self.path, self.backing = self.volume.path, image

    def stop(self):
        self.volume.kill()


class Squashfs(Peer):
    def __init__(self, work: Path, image: Path) -> None:
        super().__init__(work)
        self.path, self.backing = self.folder / "mount", image
        self.path.mkdir()
        run("mount", "-t", "squashfs", "-o", "loop,ro", image, self.path)


class Btrfs(Peer):
    """In a sparse image, which serves for measuring space."""

    MKFS = ("mkfs.btrfs", "--quiet", "--force", "--nodiscard", "--metadata", "single")

    def __init__(self, work, compression="zstd:3"):
        super().__init__(work)
        self.disk = self._new_disk(f"noatime,nodiscard,compress-force={compression}")
        self.path, self.backing = self.disk.path, self.folder

    def _new_disk(self, options):
        return LoopImage(self.folder, 256 * GIB, self.MKFS, options)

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


class DirectLoopImage(LoopImage):
    """In an image that is there already, past the host's cache."""

    def _make_image(self, size_bytes):
        pass

    def mount(self):
        super().mount()
        self.set_direct_io("on")

    def set_direct_io(self, state: str) -> None:
        device = run("findmnt", "--noheadings", "--output=SOURCE", self.path).stdout.strip()
        run("losetup", f"--direct-io={state}", device)


class DirectBtrfs(Btrfs):
    """As near to a disk of its own as a file gets, for measuring speed.

    Every block of the image has been written, so the host allocates nothing for it, and no second
    cache lies between. Writing an image takes a while, so each is kept in `work` for the next peer.
    """

    def __init__(self, work: Path, size_bytes: int, compression: str = "zstd:3") -> None:
        self.spares = work / f"images-{size_bytes}"
        self.size_bytes = size_bytes
        super().__init__(work, compression)

    def _new_disk(self, options):
        self.spares.mkdir(exist_ok=True)
        image = self.folder / "image"
        if spare := next(self.spares.iterdir(), None):
            spare.rename(image)
        else:
            sizes = ("bs=8M", f"count={self.size_bytes // (8 * MIB)}")
            run("dd", "if=/dev/zero", f"of={image}", *sizes, "oflag=direct", "conv=fsync")
        return DirectLoopImage(self.folder, self.size_bytes, self.MKFS, options)

    def cache_backing_files(self):
        self.disk.set_direct_io("off")
        super().cache_backing_files()

    def stop(self):
        if not is_mounted(self.path):
            self.disk.image.rename(self.spares / self.folder.name)


class Bindfs(Peer):
    def __init__(self, work):
        super().__init__(work)
        self.path, self.backing = self.folder / "mount", self.folder / "files"
        self.path.mkdir()
        self.backing.mkdir()
        self.mount()

    def mount(self):
        for_whom = [] if os.geteuid() == 0 else ["--no-allow-other"]
        self.process = subprocess.Popen(["bindfs", "-f", *for_whom, self.backing, self.path])
        wait_until(lambda: is_mounted(self.path), "bindfs")
        os.statvfs(self.path)

    def _unmount(self):
        run("fusermount3", "-u", self.path)
        self.process.wait()

    def stop(self):
        self.process.kill()
        self.process.wait()
