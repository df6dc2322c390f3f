"""Applies random operations to a folder in a mount and to a plain folder, and compares them."""

import errno
import mmap
import os
import random
import stat

from support import calls, samples
from support.host import KIB, PAGE
from support.trees import assert_same_tree

# Offsets reach over several of the block map's 512 KiB chunks.
MAX_OFFSET = 1600 * KIB
DIRECTORIES = ["", "", "", "d0/", "d1/", "d0/d1/"]


class Side:
    """One of the two folders, with the files that are open in it."""

    def __init__(self, root, is_plain):
        self.root, self.is_plain, self.files = root, is_plain, []


class Model:
    """Each operation draws its arguments, and returns a function to apply to either side."""

    def __init__(self, plain, mounted, seed):
        self.plain, self.mounted = Side(plain, True), Side(mounted, False)
        self.random = random.Random(seed)
        self.seed, self.step_count = seed, 0
        self.on_names = [self.open] * 6 + [self.make_directory, self.remove, self.rename] * 2
        self.on_names += [self.link, self.symlink, self.set_attribute, self.list, self.status]
        self.on_files = [self.write] * 8 + [self.read, self.copy] * 4
        self.on_files += [self.truncate, self.allocate, self.allocate, self.map, self.seek]
        self.on_files += [self.close, self.sync, self.forget, self.change_mode]

    def step(self):
        self.step_count += 1
        operation = self.random.choice(self.on_names + self.on_files * bool(self.plain.files))
        action = operation()
        expected, actual = (self._outcome(action, side) for side in (self.plain, self.mounted))
        if actual != expected:
            raise AssertionError(
                f"seed {self.seed}, step {self.step_count}: {operation.__name__} gave "
                f"{actual!r:.200}, not {expected!r:.200}"
            )

    @staticmethod
    def _outcome(action, side):
        try:
            return action(side)
        except OSError as error:
            return errno.errorcode[error.errno]

    def close_all(self):
        for side in (self.plain, self.mounted):
            while side.files:
                os.close(side.files.pop())

    def compare(self):
        assert_same_tree(self.plain.root, self.mounted.root, ignore=("mtime",))

    def _directory(self):
        return self.random.choice(DIRECTORIES) + f"d{self.random.randrange(2)}"

    def _file(self):
        return self.random.choice(DIRECTORIES) + f"f{self.random.randrange(5)}"

    def _name(self):
        return self._directory() if self.random.random() < 0.25 else self._file()

    def _handle(self):
        return self.random.randrange(len(self.plain.files))

    def _amount(self, limit):
        """Small and large alike, and often at or next to a page's edge."""
        amount = self.random.randrange(self.random.choice([2 * PAGE, limit // 8, limit]))
        if self.random.random() < 0.5:
            amount = max(0, amount - amount % PAGE + self.random.choice([0, 0, 0, 0, 1, -1]))
        return amount

    def _range(self):
        return self._amount(MAX_OFFSET), self._amount(300 * KIB) or PAGE

    def _data(self, length):
        # Few seeds, so that there are pages to deduplicate.
        return samples.mixed(length, self.random.randrange(200))

    def open(self):
        name = self._file()
        extra = self.random.choice([0, 0, 0, 0, 0, os.O_TRUNC, os.O_APPEND, os.O_EXCL])

        def action(side):
            side.files.append(os.open(side.root / name, os.O_RDWR | os.O_CREAT | extra, 0o644))
            if len(side.files) > 6:
                os.close(side.files.pop(0))

        return action

    def close(self):
        handle = self._handle()
        return lambda side: os.close(side.files.pop(handle))

    def make_directory(self):
        name = self._directory()
        return lambda side: os.mkdir(side.root / name)

    def remove(self):
        name, function = self._name(), self.random.choice([os.unlink, os.rmdir])
        return lambda side: function(side.root / name)

    def rename(self):
        pick = self._directory if self.random.random() < 0.3 else self._file
        old, new = pick(), pick()
        flags = self.random.choice([0, 0, calls.RENAME_NOREPLACE, calls.RENAME_EXCHANGE])
        return lambda side: calls.renameat2(side.root / old, side.root / new, flags)

    def link(self):
        old, new = self._name(), self._file()
        return lambda side: os.link(side.root / old, side.root / new, follow_symlinks=False)

    def symlink(self):
        target, name = f"f{self.random.randrange(5)}", self._file()
        return lambda side: os.symlink(target, side.root / name)

    def set_attribute(self):
        name, key = self._name(), f"user.{self.random.randrange(3)}"
        value = self._data(self.random.randrange(500))
        if self.random.random() < 0.3:
            return lambda side: os.removexattr(side.root / name, key)
        return lambda side: os.setxattr(side.root / name, key, value)

    def list(self):
        name = self.random.choice(DIRECTORIES)
        return lambda side: sorted(os.listdir(side.root / name))

    def status(self):
        name = self._file()

        def action(side):
            status = os.lstat(side.root / name)
            return stat.filemode(status.st_mode), status.st_size, status.st_nlink

        return action

    def change_mode(self):
        handle, mode = self._handle(), self.random.randrange(0o1000) | 0o600
        return lambda side: os.fchmod(side.files[handle], mode)

    def write(self):
        handle, (offset, length) = self._handle(), self._range()
        data = self._data(length)
        return lambda side: os.pwrite(side.files[handle], data, offset)

    def read(self):
        handle, (offset, length) = self._handle(), self._range()
        return lambda side: os.pread(side.files[handle], length, offset)

    def truncate(self):
        handle, size = self._handle(), self._amount(MAX_OFFSET)
        return lambda side: os.ftruncate(side.files[handle], size)

    def allocate(self):
        handle, (offset, length) = self._handle(), self._range()
        action = self.random.choice([0, calls.PUNCH_HOLE, calls.ZERO_RANGE])
        keep = action == calls.PUNCH_HOLE or self.random.random() < 0.5

        def allocate(side):
            file, size_mode = side.files[handle], calls.KEEP_SIZE * keep
            if side.is_plain and action == calls.ZERO_RANGE:  # Not every host offers it.
                calls.punch_hole(file, offset, length)
                calls.fallocate(file, size_mode, offset, length)
            else:
                calls.fallocate(file, action | size_mode, offset, length)

        return allocate

    def copy(self):
        source, target = self._handle(), self._handle()
        start, offset, length = (self._amount(MAX_OFFSET) for _ in range(3))
        if self.random.random() < 0.6:
            offset += start % PAGE - offset % PAGE
        return lambda side: calls.copy_range(
            side.files[source], side.files[target], length, start, offset
        )

    def map(self):
        handle, (offset, length) = self._handle(), self._range()
        data = self._data(length)

        def action(side):
            if offset >= os.fstat(side.files[handle]).st_size:
                return None
            with mmap.mmap(side.files[handle], 0) as mapping:
                before = mapping[offset:offset + length]
                mapping[offset:offset + len(before)] = data[: len(before)]
            return before

        return action

    def seek(self):
        """Where holes lie may differ, but skipping them must lose nothing."""
        handle = self._handle()

        def action(side):
            file = side.files[handle]
            content = bytearray(os.fstat(file).st_size)
            for start, end in calls.data_ranges(file):
                content[start:end] = os.pread(file, end - start, start)
            return content

        return action

    def sync(self):
        handle = self._handle()
        return lambda side: None if side.is_plain else os.fsync(side.files[handle])

    def forget(self):
        """Sends later reads to the server."""

        def action(side):
            for file in [] if side.is_plain else side.files:
                os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)

        return action
