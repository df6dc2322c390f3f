#!/usr/bin/python3
"""Compares `dictfs serve` with qemu-nbd serving a zstd-compressed qcow2 of the same ext4 image."""

import contextlib
import json
import shutil
import statistics
import subprocess
import sys
from collections import defaultdict

import harness
from support.host import MIB, PAGE, disk_usage, wait_until
from support.nbd import FLUSH, WRITE, RawClient, Server
from support.program import dictfs, run

PROGRAMS = ("mkfs.ext4", "qemu-img", "qemu-nbd", "nbdcopy", "fio")
# Name, fio's arguments, and the figure to take from its report with that figure's unit.
WORKLOADS = (
    ("4 KiB random reads/s, 1 in flight", "--rw=randread --bs=4k --iodepth=1", "iops", 1),
    ("4 KiB random reads/s, 32 in flight", "--rw=randread --bs=4k --iodepth=32", "iops", 1),
    ("Sequential read, MB/s", "--rw=read --bs=1M --iodepth=4", "bw_bytes", harness.MEGABYTE),
)


class Side:
    def __init__(self, folder):
        self.path = folder / self.name
        self.socket_path = folder / f"{self.name}.sock"
        self.uri = f"nbd+unix:///?socket={self.socket_path}"


class Dictfs(Side):
    name = "dictfs"

    def load(self, image):
        with self.serving("--size", image.stat().st_size):
            run("nbdcopy", "--connections=1", image, self.uri)

    @contextlib.contextmanager
    def serving(self, *arguments):
        log_file = self.path.with_suffix(".log")
        server = Server(self.path, "--socket", self.socket_path, *arguments, log_file=log_file)
        try:
            yield server.wait_until_ready()
            server.stop()
        finally:
            server.kill()

    def pack(self):
        dictfs("compact", self.path)


class Qcow2(Side):
    name = "qemu-nbd"

    def load(self, image, image_format="raw"):
        compressed = ("-O", "qcow2", "-c", "-o", "compression_type=zstd")
        run("qemu-img", "convert", "-f", image_format, *compressed, image, self.path)

    @contextlib.contextmanager
    def serving(self):
        options = ["--format=qcow2", "--persistent", "--shared=4", "--discard=unmap"]
        with subprocess.Popen(["qemu-nbd", *options, "-k", self.socket_path, self.path]) as server:
            try:
                listing = ("qemu-nbd", "--list", "-k", self.socket_path)
                wait_until(lambda: run(*listing, status=None).returncode == 0, "qemu-nbd")
                yield
            finally:
                server.terminate()

    def pack(self):
        self.load(self.path.rename(self.path.with_suffix(".old")), "qcow2")


def make_image(data, image):
    """An ext4 image with little free space, so that random reads meet data rather than holes."""
    inodes = sum(1 for _ in data.rglob("*")) + 64
    pages = sum(-(-status.st_size // PAGE) for _, status in harness.regular_files(data))
    size_mib = pages * PAGE // MIB + 2
    options = ("-q", "-b4096", "-m0", "-O^has_journal,^resize_inode", f"-N{inodes}", "-d", data)
    for _ in range(20):
        size_mib += size_mib // 30 + 1
        image.unlink(missing_ok=True)
        result = run("mkfs.ext4", *options, image, f"{size_mib}M", status=None)
        if result.returncode == 0:
            return
    sys.exit(f"cannot make an image of {data}: {result.stderr}")


def measure_reads(sides, arguments):
    figures = defaultdict(list)
    for round_number in range(arguments.runs):
        harness.note(f"round {round_number + 1} of {arguments.runs}")
        for name, job, key, unit in WORKLOADS:
            for side in sides if round_number % 2 == 0 else reversed(sides):
                report = run(
                    *f"fio --name=reads --ioengine=nbd --output-format=json {job}".split(),
                    *f"--time_based --runtime={arguments.seconds} --norandommap".split(),
                    f"--randseed={round_number + 1}",
                    f"--uri={side.uri}",
                ).stdout
                reads = json.loads(report[report.index("{") :])["jobs"][0]["read"]
                figures[name, side].append(reads[key] / unit)
    return [
        (name, *(statistics.median(figures[name, side]) for side in sides))
        for name, *_ in WORKLOADS
    ]


def rewrite_half(sides, image):
    """Gives every second MiB the content of another of them, so the data is as compressible."""
    places = range(0, image.stat().st_size, 2 * MIB)
    original = shutil.copyfile(image, image.with_suffix(".old"))
    with contextlib.ExitStack() as stack:
        clients = [stack.enter_context(RawClient(side.socket_path)) for side in sides]
        source = stack.enter_context(open(original, "rb"))
        expected = stack.enter_context(open(image, "r+b"))
        for offset, source_offset in zip(places, reversed(places)):
            source.seek(source_offset)
            data = source.read(MIB)
            expected.seek(offset)
            expected.write(data)
            if any(client.ask(WRITE, offset, data=data) for client in clients):
                sys.exit("a write failed")
        if any(client.ask(FLUSH) for client in clients):
            sys.exit("a flush failed")


def size_row(name, sides):
    return (name, *(disk_usage(side.path) / harness.MEGABYTE for side in sides))


def main():
    parser = harness.new_parser(__doc__)
    parser.add_argument("--runs", type=harness.positive(int), default=3, help="rounds (3)")
    parser.add_argument("--seconds", type=harness.positive(int), default=2, help="each run (2)")
    arguments = parser.parse_args()
    if missing := [name for name in PROGRAMS if not shutil.which(name)]:
        sys.exit(f"{missing[0]} is missing; run tools/install-deps")

    with harness.work_folder(arguments) as folder:
        image = folder / "ext4.img"
        make_image(arguments.data, image)
        sides = [Dictfs(folder), Qcow2(folder)]
        for side in sides:
            side.load(image)
        sizes = [size_row("Size as loaded, MB", sides)]
        with sides[0].serving(), sides[1].serving():
            speeds = measure_reads(sides, arguments)
            rewrite_half(sides, image)
            for side in sides:
                run("qemu-img", "compare", "-f", "raw", "-F", "raw", image, side.uri)
        sizes.append(size_row("Size after rewriting half, MB", sides))
        for side in sides:
            side.pack()
        sizes.append(size_row("Then compacted (qcow2: converted again, offline), MB", sides))

        harness.print_machine()
        print(f"An ext4 image of {image.stat().st_size / harness.MEGABYTE:.0f} MB, in the host's")
        print(f"cache, over a Unix socket. Medians of {arguments.runs} interleaved runs.\n")
        harness.print_table(
            ["", *(side.name for side in sides), "ratio"],
            [
                (name, *map(harness.figure, (ours, theirs, ours / theirs)))
                for name, ours, theirs in speeds + sizes
            ],
        )


if __name__ == "__main__":
    main()
