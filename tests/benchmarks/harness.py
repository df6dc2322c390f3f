"""What the benchmark scripts share: arguments, input data and tables."""

import argparse
import contextlib
import os
import shutil
import signal
import stat
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "system"))

from support.host import KIB, PAGE, detach_all_under  # noqa: E402
from support.program import DICTFS  # noqa: E402

MEGABYTE = 1_000_000


def new_parser(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="a folder of real data; sub-folders are kinds")
    parser.add_argument(
        "--work", type=Path, default="/var/tmp", help="where stores and images go (/var/tmp)"
    )
    return parser


def add_list_option(parser, name, choices):
    def parse(text):
        if unknown := set(text.split(",")) - set(choices):
            raise argparse.ArgumentTypeError(f"{min(unknown)} is not one of {', '.join(choices)}")
        return text.split(",")

    parser.add_argument(
        name, type=parse, default=list(choices), metavar="A,B", help="from " + ", ".join(choices)
    )


def positive(kind):
    def number(text):
        if kind(text) <= 0:
            raise argparse.ArgumentTypeError("must be more than 0")
        return kind(text)

    return number


@contextlib.contextmanager
def work_folder(arguments):
    """A scratch folder, removed with its mounts however the benchmark ends."""
    if not os.access(DICTFS, os.X_OK):
        sys.exit(f"{DICTFS} is missing; build it, or set DICTFS to the program")
    if not any(status.st_size for _, status in regular_files(arguments.data)):
        sys.exit(f"{arguments.data} holds no data; name a folder of files")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("terminated"))
    folder = Path(tempfile.mkdtemp(prefix="dictfs-benchmark-", dir=arguments.work)).resolve()
    try:
        yield folder
    finally:
        detach_all_under(folder)
        shutil.rmtree(folder, ignore_errors=True)


def regular_files(folder):
    """Each regular file below `folder` with its status. Hard links count once."""
    seen = set()
    for path in sorted(Path(folder).rglob("*")):
        status = path.lstat()
        if stat.S_ISREG(status.st_mode) and (status.st_dev, status.st_ino) not in seen:
            seen.add((status.st_dev, status.st_ino))
            yield path, status


def file_bytes(folder):
    return sum(status.st_size for _, status in regular_files(folder))


def kinds_in(folder):
    kinds = [path for path in sorted(folder.iterdir()) if path.is_dir() and not path.is_symlink()]
    return [kind for kind in kinds if file_bytes(kind) > 0]


def joined_files(folder, limit_bytes):
    """The files end to end, in whole pages; an even sample of them if they exceed the limit."""
    share = min(1, limit_bytes / file_bytes(folder))
    data, due_bytes = bytearray(), 0
    for path, status in regular_files(folder):
        due_bytes += status.st_size * share
        if due_bytes > len(data):
            with open(path, "rb") as file:
                data += file.read(max(round(due_bytes) - len(data), 64 * KIB))
    return bytes(data[: len(data) - len(data) % PAGE])


def note(text):
    print(text, file=sys.stderr, flush=True)


def figure(value):
    """At least three significant digits."""
    return f"{value:,.{0 if value >= 100 else 1 if value >= 10 else 2 if value >= 1 else 3}f}"


def print_table(header, rows):
    for cells in (header, ["---"] + ["--:"] * (len(header) - 1), *rows):
        print("| " + " | ".join(str(cell).replace("|", "\\|") for cell in cells) + " |")
    print(flush=True)


def print_machine():
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    model = next((line.split(": ")[1] for line in lines if line.startswith("model name")), "CPU")
    print(f"{model}, {len(os.sched_getaffinity(0))} cores, Linux {os.uname().release}\n")
