"""Runs `dictfs serve`, and talks to it."""

import json
import re
import signal
import socket
import struct
import subprocess

from support.host import wait_until
from support.program import DICTFS, CommandFailed, run

READ, WRITE, FLUSH, TRIM = 0, 1, 3, 4
FORCE_UNIT_ACCESS = 1


class Server:
    """A running `dictfs serve`. `uri` is that of its first export."""

    def __init__(self, store, *arguments, log_file):
        self._log_file = log_file
        with open(log_file, "wb") as log:
            self.process = subprocess.Popen(
                [DICTFS, "serve", store, *map(str, arguments)],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    def wait_until_ready(self):
        def announcement():
            if self.process.poll() is not None:
                raise CommandFailed(f"serve exited with {self.process.returncode}\n{self.log()}")
            return re.search(r"serving .* at (nbd\S+)\n", self.log())

        self.uri = wait_until(announcement, "the server")[1]
        return self

    def log(self):
        return self._log_file.read_text(errors="replace")

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        if status := self.process.wait():
            raise CommandFailed(f"serve exited with {status}\n{self.log()}")

    def kill(self):
        self.process.kill()
        self.process.wait()


def qemu_io(server, *commands):
    options = [word for command in commands for word in ("-c", command)]
    run("qemu-io", "-f", "raw", "--discard=unmap", *options, server.uri)


def content_of(server):
    return run("nbdcopy", server.uri, "-", encoding=None).stdout


def put_content(server, data):
    run("nbdcopy", "-", server.uri, input=data, encoding=None)


def data_extents(server):
    extents = json.loads(run("nbdinfo", "--map", "--json", server.uri).stdout)
    return [(extent["offset"], extent["length"]) for extent in extents if extent["type"] != 3]


class RawClient:
    """For what the real clients will not do: they flush when they close, and never misbehave."""

    def __init__(self, socket_path):
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.connect(str(socket_path))
        self._replies = self.socket.makefile("rb")
        self.socket.sendall(struct.pack(">I8sII", 3, b"IHAVEOPT", 1, 0))
        magic, *_ = struct.unpack(">8s8sHQH", self._replies.read(28))
        assert magic == b"NBDMAGIC"

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._replies.close()
        self.socket.close()

    def send(self, command, offset=0, length=0, data=b"", flags=0):
        header = struct.pack(">IHHQQI", 0x25609513, flags, command, 7, offset, length or len(data))
        self.socket.sendall(header + data)

    def receive(self):
        """The error number of the next reply."""
        magic, error, cookie = struct.unpack(">IIQ", self._replies.read(16))
        assert (magic, cookie) == (0x67446698, 7)
        return error

    def ask(self, *arguments, **options):
        self.send(*arguments, **options)
        return self.receive()

    def read(self, offset, length):
        assert self.ask(READ, offset, length) == 0
        return self._replies.read(length)
