"""A store and the process that mounts it."""

import os
import subprocess
from pathlib import Path

from support import calls
from support.host import detach, disk_usage, is_mounted, wait_until
from support.program import DICTFS, CommandFailed, dictfs, dictfs_json


class Volume:
    """`store` is the store's folder, `path` the mount point, `process` the server if mounted."""

    def __init__(self, folder, store=None, options=""):
        self.store = Path(store or Path(folder) / "store")
        self.path = Path(folder) / "mount"
        self.options = options
        self.environment = {}
        self.before_start = None
        self.process = None
        self._log_file = Path(folder) / "mount.log"
        self.path.mkdir(parents=True)
        self._log_file.touch()

    def __truediv__(self, name):
        return self.path / name

    @property
    def pid(self):
        return self.process.pid

    @property
    def target(self):
        """What a command takes as TARGET: the mount if there is one, else the store."""
        return self.path if self.process else self.store

    def log(self):
        """All that the volume's servers have printed."""
        return self._log_file.read_text(errors="replace")

    def mount(self, options=None):
        """Mounts with `options`, which then also hold for later mounts."""
        if options is not None:
            self.options = options
        command = [DICTFS, "mount", self.store, self.path, "-f"]
        with open(self._log_file, "ab") as log:
            self.process = subprocess.Popen(
                command + (["-o", self.options] if self.options else []),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=os.environ | self.environment,
                preexec_fn=self.before_start,
            )
        wait_until(lambda: is_mounted(self.path) or self.process.poll() is not None, "the mount")
        if self.process.poll() is not None:
            raise CommandFailed(f"mount exited with {self.wait()}\n{self.log()}")
        os.statvfs(self.path)
        return self

    def wait(self):
        """Waits for the server to end, and returns its exit status."""
        status = self.process.wait()
        self.process = None
        return status

    def unmount(self):
        dictfs("unmount", self.path)
        if status := self.wait():
            raise CommandFailed(f"the server exited with {status}\n{self.log()}")

    def remount(self, options=None):
        self.unmount()
        self.mount(options)

    def kill(self):
        """Ends the server with SIGKILL, if there is one, and clears the mount point."""
        if self.process:
            self.process.kill()
            self.wait()
        if is_mounted(self.path):
            detach(self.path)

    def fsck(self):
        """Unmounts if need be, and raises unless the store is clean."""
        if self.process:
            self.unmount()
        dictfs("fsck", self.store)

    def commit(self):
        """Makes durable all that the kernel has handed to the server."""
        calls.fsync(self.path)

    def flush(self):
        """The same, with all of it compressed, as `stats` has it done first."""
        self.commit()
        self.stats()

    def stats(self, name=None):
        return dictfs_json("stats", self.target if name is None else self.path / name)

    def compact(self):
        dictfs("compact", self.target)

    def recompress(self, mode="max"):
        dictfs("recompress", self.target, "--mode", mode)

    def snapshot(self, action, *name, **options):
        return dictfs("snapshot", action, self.target, *name, **options)

    def disk_usage(self):
        return disk_usage(self.store)

    def status_bytes(self, field):
        """A memory figure of the server from /proc, such as RssAnon or VmHWM."""
        lines = Path(f"/proc/{self.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) * 1024 for line in lines if line.startswith(field + ":"))
