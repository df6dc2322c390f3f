"""Writers that remember what a crash must leave of their work, and check it afterwards.

A writer's step() runs over and over until the crash. Its verify() runs on the next mount, and takes
what it finds as the new starting point. A promise counts only if it came before the crash began.
"""

import functools
import itertools
import os
import random
import threading

from support import calls, samples
from support.host import PAGE
from support.program import dictfs

HOLE = bytes(PAGE)


class Crashed(Exception):
    pass


@functools.lru_cache(64)
def _page_opening(family):
    return samples.noise(512, family)


def content(label, size):
    """Bytes that no other label gives. Its pages open alike, which invites dictionaries."""
    body = samples.mixed(size, label)
    opening = _page_opening(random.Random(label).randrange(40))
    pages = (
        (opening + f"{label} {offset}".encode() + body[offset:offset + PAGE])[:PAGE]
        for offset in range(0, size, PAGE)
    )
    return b"".join(pages)[:size]


def assert_unfinished(path, actual, intended):
    """Each page holds a beginning of what was written to it, and otherwise zeros."""
    assert len(actual) <= len(intended), f"{path} is longer than it ever was"
    for offset in range(0, len(actual), PAGE):
        page = actual[offset:offset + PAGE].rstrip(b"\0")
        assert intended.startswith(page, offset), f"{path} holds garbage at {offset}"


class Writer:
    def __init__(self, volume, seed):
        self.volume = volume
        self.path = volume / type(self).__name__
        self.random = random.Random(f"{seed} {self.path.name}")
        self.labels = (f"{self.path.name}-{number}" for number in itertools.count())
        self.crashing = threading.Event()
        self.promise_count = 0

    def set_up(self):
        """Runs once, and is made durable before the first step."""

    def verify(self):
        pass

    def promised(self):
        if self.crashing.is_set():
            raise Crashed
        self.promise_count += 1

    def sync(self, path):
        calls.fsync(path)
        self.promised()


class Overwriter(Writer):
    """Each page of a file is as last synced, or as written since."""

    PAGES = 400

    def set_up(self):
        self.path.write_bytes(content(next(self.labels), self.PAGES * PAGE))
        self.allowed = [[page] for page in self.read_pages()]

    def read_pages(self):
        data = self.path.read_bytes()
        assert len(data) == self.PAGES * PAGE, f"{self.path} changed its size"
        return [data[offset:offset + PAGE] for offset in range(0, len(data), PAGE)]

    def step(self):
        count = self.random.choice([1, 1, 2, 8, 150])
        first = self.random.randrange(self.PAGES - count + 1)
        punch = self.random.random() < 0.1
        data = HOLE * count if punch else content(next(self.labels), count * PAGE)
        for index in range(count):
            self.allowed[first + index].append(data[index * PAGE:(index + 1) * PAGE])
        with calls.opened(self.path, os.O_WRONLY) as file:
            if punch:
                calls.punch_hole(file, first * PAGE, len(data))
            else:
                os.pwrite(file, data, first * PAGE)
        if self.random.random() < 0.3:
            self.sync(self.path)
            self.allowed = [versions[-1:] for versions in self.allowed]

    def verify(self):
        for index, page in enumerate(self.read_pages()):
            is_allowed = page in self.allowed[index]
            assert is_allowed, f"page {index} of {self.path} is neither old nor new"
            self.allowed[index] = [page]


class Appender(Writer):
    """A log keeps all that was synced, though later lines share its last page."""

    def set_up(self):
        self.path.touch()
        self.written, self.synced_bytes = b"", 0

    def step(self):
        if len(self.written) > 200 * PAGE:
            self.synced_bytes = 0
            os.truncate(self.path, 0)
            self.sync(self.path)
            self.written = b""
        line = samples.text(self.random.randrange(1, 3000), next(self.labels))
        self.written += line
        with open(self.path, "ab") as file:
            file.write(line)
        if self.random.random() < 0.3:
            self.sync(self.path)
            self.synced_bytes = len(self.written)

    def verify(self):
        actual = self.path.read_bytes()
        kept = actual.startswith(self.written[: self.synced_bytes])
        assert kept, f"{self.path} lost some of its {self.synced_bytes} synced bytes"
        assert_unfinished(self.path, actual, self.written)
        self.written, self.synced_bytes = actual, len(actual)


class Creator(Writer):
    """A synced new file or clone keeps its name and content; a synced removal stays done."""

    def set_up(self):
        self.path.mkdir()
        self.durable, self.unsure = {}, {}

    def step(self):
        name = next(self.labels)
        if len(self.durable) > 25:
            self.remove(self.random.choice(list(self.durable)))
        elif self.durable and self.random.random() < 0.25:
            source = self.random.choice(list(self.durable))
            self.unsure[name] = self.durable[source]
            with calls.opened(self.path / source) as old, calls.opened(self.path / name) as new:
                calls.copy_range(old, new, len(self.unsure[name]))
            self.keep(name)
        else:
            size = self.random.randrange(self.random.choice([PAGE, 8 * PAGE, 100 * PAGE]))
            self.unsure[name] = content(name, size)
            (self.path / name).write_bytes(self.unsure[name])
            self.keep(name)

    def keep(self, name):
        self.sync(self.path / name)
        self.durable[name] = self.unsure.pop(name)

    def remove(self, name):
        self.unsure[name] = self.durable.pop(name)
        with calls.opened(self.path / name):
            (self.path / name).unlink()
            self.sync(self.path)
        del self.unsure[name]

    def verify(self):
        found = {path.name: path.read_bytes() for path in self.path.iterdir()}
        lost = [name for name, data in self.durable.items() if found.get(name) != data]
        assert not lost, f"synced files are missing or changed: {lost}"
        for name in found.keys() - self.durable.keys():
            assert name in self.unsure, f"{name} is back after a synced removal"
            assert_unfinished(name, found[name], self.unsure[name])
        self.durable, self.unsure = found, {}


class Replacer(Writer):
    """Writing a new file and renaming it over the old, with no sync, leaves one of them whole."""

    def set_up(self):
        self.path.write_bytes(b"first")
        self.allowed = [b"first"]

    def step(self):
        self.allowed.append(content(next(self.labels), self.random.randrange(1, 40 * PAGE)))
        self.path.with_suffix(".new").write_bytes(self.allowed[-1])
        self.path.with_suffix(".new").rename(self.path)
        if self.random.random() < 0.1:
            self.sync(self.path.parent)
            del self.allowed[:-1]

    def verify(self):
        actual = self.path.read_bytes()
        is_allowed = actual in self.allowed
        assert is_allowed, f"{self.path} is neither the old file nor a new one"
        self.allowed = [actual]


class Snapshotter(Writer):
    """A snapshot is there once its command has returned, and is never there in part."""

    def set_up(self):
        self.durable, self.unsure = set(), set()

    def step(self):
        if len(self.durable) > 2:
            name = self.random.choice(sorted(self.durable))
            self.durable.remove(name)
            self.change("delete", name)
        else:
            name = next(self.labels)
            self.path.write_bytes(content(name, 10 * PAGE))
            self.change("create", name)
            self.durable.add(name)

    def change(self, action, name):
        self.unsure = {name}
        dictfs("snapshot", action, self.volume.path, name)
        self.promised()
        self.unsure = set()

    def verify(self):
        found = set(os.listdir(self.volume / ".snapshots"))
        assert self.durable <= found <= self.durable | self.unsure, f"the snapshots are {found}"
        for name in found:
            kept = self.volume / ".snapshots" / name / self.path.name
            assert kept.read_bytes() == content(name, 10 * PAGE), f"{kept} has changed"
        self.durable, self.unsure = found, set()


class Compactor(Writer):
    def step(self):
        dictfs("compact", self.volume.path)


class Recompressor(Writer):
    def step(self):
        dictfs("recompress", self.volume.path, "--mode", "default")
