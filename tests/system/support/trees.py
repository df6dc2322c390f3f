"""Makes and compares directory trees."""

import errno
import hashlib
import os
import random
import stat
from pathlib import Path

from support import samples


def make_tree(root, files=60, seed=0):
    """Fills `root` with files of all kinds and sizes, links, a FIFO, attributes and odd times."""
    generator = random.Random(seed)
    root = Path(root)
    folders = [root / name for name in ("", "docs", "docs/old", "src", "src/deep/er", "empty")]
    for folder in folders:
        folder.mkdir(parents=True, exist_ok=True)
    for number in range(files):
        name, kind = generator.choice(list(samples.KINDS.items()))
        size = generator.choice([0, 1, 4095, 4096, 4097, *generator.sample(range(100_000), 5)])
        path = generator.choice(folders[:-1]) / f"{number}.{name}"
        path.write_bytes(kind(size, f"{seed} {number}"))
        path.chmod(generator.choice([0o644, 0o600, 0o755, 0o444]))
    with open(root / "sparse", "wb") as sparse:
        sparse.seek(1 << 20)
        sparse.write(samples.text(5000, seed))
        sparse.truncate(2 << 20)
    os.setxattr(root / "sparse", "user.note", b"mostly\0holes")
    os.link(root / "sparse", root / "docs/hard link")
    os.symlink("../sparse", root / "src/symbolic link")
    os.mkfifo(root / "fifo")
    for path in sorted(root.rglob("*")):
        times = [generator.randrange(10**18, 16 * 10**17) for _ in range(2)]
        os.utime(path, ns=tuple(times), follow_symlinks=False)
    return root


def _attributes(path):
    try:
        names = os.listxattr(path, follow_symlinks=False)
    except OSError as error:
        if error.errno != errno.ENOTSUP:
            raise
        names = []
    return {name: os.getxattr(path, name, follow_symlinks=False) for name in names}


def _describe_entry(path, status):
    entry = {
        "mode": stat.filemode(status.st_mode),
        "owner": (status.st_uid, status.st_gid),
        "mtime": status.st_mtime_ns,
        "attributes": _attributes(path),
    }
    if not stat.S_ISDIR(status.st_mode):
        entry |= {"size": status.st_size, "links": status.st_nlink, "device": status.st_rdev}
    if stat.S_ISLNK(status.st_mode):
        entry["target"] = os.readlink(path)
    elif stat.S_ISREG(status.st_mode):
        with open(path, "rb") as file:
            entry["content"] = hashlib.file_digest(file, "sha1").hexdigest()
    return entry


def describe(root, ignore=()):
    """Maps each path below `root` to its content's digest and metadata, less those in `ignore`."""
    entries, first_names = {}, {}
    for path in sorted(Path(root).rglob("*")):
        status = path.lstat()
        name = str(path.relative_to(root))
        entry = _describe_entry(path, status)
        entry["same file as"] = first_names.setdefault(status.st_ino, name)
        entries[name] = {key: value for key, value in entry.items() if key not in ignore}
    return entries


def assert_same_tree(expected, actual, ignore=()):
    """Each side is a folder, or what describe() returned for one with the same `ignore`."""
    expected, actual = (
        side if isinstance(side, dict) else describe(side, ignore) for side in (expected, actual)
    )
    differences = [f"{name!r} is missing" for name in expected.keys() - actual.keys()]
    differences += [f"{name!r} is unexpected" for name in actual.keys() - expected.keys()]
    for name in expected.keys() & actual.keys():
        differences += [
            f"{name!r}: {key} is {actual[name].get(key)!r}, not {value!r}"
            for key, value in expected[name].items()
            if actual[name].get(key) != value
        ]
    if differences:
        raise AssertionError("the trees differ:\n" + "\n".join(sorted(differences)[:20]))
