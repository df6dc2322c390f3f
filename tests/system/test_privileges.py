"""A change of a file's content or owner takes its set-ID bits and capabilities, as on ext4."""

import itertools
import os
import stat
import struct

import pytest
from support import calls
from support.host import MIB, PAGE
from support.needs import need_root
from support.program import run

OWNER, STRANGER = 54321, 54322
CAPABILITY = "security.capability"
# Revision 2, permitting CAP_NET_RAW.
NET_RAW = struct.pack("<5I", 0x02000000, 1 << 13, 0, 0, 0)

CHANGES = {
    "read": "cat FILE",
    "touch": "touch FILE",
    "append": "echo more >>FILE",
    "write directly": "dd if=source of=FILE bs=4k oflag=direct conv=notrunc",
    "truncate": "truncate -s 1 FILE",
    "open and truncate": ": >FILE",
    "allocate": "fallocate -l 16k FILE",
    "punch": "fallocate -p -l 4k FILE",
    "copy in": "cat source 1<>FILE",
    "change group": f"chgrp {OWNER} FILE",
    "change no owner": "chown : FILE",
}


def mode_of(path):
    return oct(stat.S_IMODE(path.stat().st_mode))


def privileges_after_changes(place):
    (place / "source").write_bytes(b"s" * PAGE)
    (place / "source").chmod(0o644)
    results = {}
    for user, mode, change in itertools.product((0, OWNER, STRANGER), (0o6777, 0o2666), CHANGES):
        path = place / f"{user}-{mode:o}-{change.replace(' ', '-')}"
        path.write_bytes(b"x" * PAGE)
        os.chown(path, OWNER, OWNER)
        path.chmod(mode)
        script = CHANGES[change].replace("FILE", path.name)
        ids = {"user": user, "group": user, "extra_groups": []}
        status = run("sh", "-c", script, status=None, cwd=place, **ids)
        results[path.name] = (status.returncode == 0, mode_of(path))
    os.mkfifo(place / "pipe")
    (place / "pipe").chmod(0o6777)
    status = run("chown", ":", "pipe", status=None, cwd=place, user=STRANGER)
    results["pipe"] = (status.returncode == 0, mode_of(place / "pipe"))
    return results


def test_set_id_bits_go_when_they_would_on_ext4(new_volume, new_disk):
    expected = privileges_after_changes(new_disk(16 * MIB).path)
    assert expected[f"{STRANGER}-6777-append"] == (True, "0o777")
    assert expected["0-6777-append"] == (True, "0o6777")
    volume = new_volume("allow_other,suid")
    volume.path.chmod(0o755)
    assert privileges_after_changes(volume.path) == expected
    volume.remount()
    for name, (_, mode) in expected.items():
        assert mode_of(volume / name) == mode, name


@pytest.mark.parametrize(
    "change",
    [
        lambda file: os.write(file, b"more"),
        lambda file: os.ftruncate(file, 1),
        lambda file: os.fchown(file, OWNER, -1),
    ],
    ids=["write", "truncate", "chown"],
)
def test_a_capability_goes_even_if_it_came_after_the_first_write(volume, change):
    need_root()
    with calls.opened(volume / "program") as file:
        os.write(file, b"content")
        os.setxattr(file, CAPABILITY, NET_RAW)
        assert CAPABILITY in os.listxattr(file)
        change(file)
    volume.remount()
    assert CAPABILITY not in os.listxattr(volume / "program")


def test_the_kernel_does_not_ask_for_the_capability_before_each_write(new_volume):
    volume = new_volume("debug")
    with calls.opened(volume / "file") as file:
        for _ in range(1000):
            os.write(file, b"line\n")
    volume.unmount()
    assert 1 <= volume.log().count("opcode: GETXATTR") < 50
