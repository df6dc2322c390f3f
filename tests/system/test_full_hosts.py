"""What holds on a full disk, on each kind of host, and beside a program that keeps filling it."""

import contextlib
import errno
import subprocess
import sys

import pytest
from support import calls, samples
from support.checks import assert_content
from support.host import KIB, MIB, wait_until
from support.needs import need_programs
from support.program import run

FILE_BYTES = 100 * KIB
QUOTA_BYTES = 96 * MIB
# Each with the smallest size that its mkfs takes without protest. ext3 has no fallocate.
HOSTS = {
    "ext4": (64 * MIB, ("mkfs.ext4", "-q", "-m0", "-b4096")),
    "ext3": (64 * MIB, ("mkfs.ext3", "-q", "-m0", "-b4096")),
    "xfs": (300 * MIB, ("mkfs.xfs", "-q")),
    "btrfs": (256 * MIB, ("mkfs.btrfs", "-q")),
    "quota": (1024 * MIB, ("mkfs.btrfs", "-q")),
}
RIVAL = """
import os, sys, time
file = os.open(sys.argv[1], os.O_WRONLY | os.O_CREAT | os.O_APPEND)
size = 1 << 20
while True:
    try:
        os.write(file, bytes(size))
        size = 1 << 20
    except OSError:
        size = 4096
        time.sleep(0.001)
"""
# While the file $FULL exists, writes to the files whose names end in $REFUSED fail as on btrfs.
TRY_AGAIN = r"""
#include <dlfcn.h>
#include <sys/uio.h>
#include <unistd.h>
#include <cerrno>
#include <cstdlib>
#include <filesystem>
static bool refuses(int file) {
  std::error_code ignored;
  const std::string path =
      std::filesystem::read_symlink("/proc/self/fd/" + std::to_string(file), ignored);
  if (!path.ends_with(getenv("REFUSED")) || access(getenv("FULL"), F_OK) != 0) return false;
  errno = EAGAIN;
  return true;
}
#define WRAP(name, ...) \
  refuses(file) ? -1 : ((decltype(&name))dlsym(RTLD_NEXT, #name))(file, __VA_ARGS__)
ssize_t pwrite(int file, const void* from, size_t n, off_t at) { return WRAP(pwrite, from, n, at); }
ssize_t pwrite64(int file, const void* from, size_t n, off_t at) {
  return WRAP(pwrite64, from, n, at);
}
ssize_t writev(int file, const iovec* parts, int count) { return WRAP(writev, parts, count); }
"""


@pytest.fixture(params=HOSTS)
def host(request, new_disk):
    size, mkfs = HOSTS[request.param]
    need_programs(mkfs[0])
    disk = new_disk(size, mkfs=mkfs)
    disk.copies_on_write = mkfs[0] == "mkfs.btrfs"
    if request.param == "quota":
        run("btrfs", "quota", "enable", disk.path)
        run("btrfs", "qgroup", "limit", str(QUOTA_BYTES), disk.path)
    return disk


# A btrfs quota charges even for writing over a file's own blocks, so nothing is safe from a rival
# that shares it.
with_rival = pytest.mark.parametrize("host", sorted(HOSTS.keys() - {"quota"}), indirect=True)


@contextlib.contextmanager
def rival_on(disk):
    """Takes every block that the host has free, for as long as the block lasts."""
    with subprocess.Popen([sys.executable, "-c", RIVAL, disk.path / "rival"]) as rival:
        try:
            yield
            assert rival.poll() is None
        finally:
            rival.kill()


def content_of(number):
    return samples.noise(FILE_BYTES, number)


def write_files(volume, numbers):
    """Returns the numbers of those that close() accepted before the first that was refused."""
    accepted = []
    try:
        for number in numbers:
            (volume / str(number)).write_bytes(content_of(number))
            accepted.append(number)
    except OSError as error:
        assert error.errno in (errno.ENOSPC, errno.EDQUOT)
    return accepted


def assert_holds_exactly(volume, kept, deleted):
    for number in kept:
        assert_content(volume / str(number), content_of(number))
    assert not any((volume / str(number)).exists() for number in deleted)


def delete_every_second(volume, numbers):
    for number in numbers[::2]:
        (volume / str(number)).unlink()
    volume.compact()
    return numbers[1::2], numbers[::2]


def test_a_disk_that_the_store_fills_can_be_emptied_and_filled_again(host, new_volume):
    volume = new_volume(store=host.path / "store")
    accepted = write_files(volume, range(10_000))
    assert 300 < len(accepted) < 10_000
    volume.remount()
    kept, deleted = delete_every_second(volume, accepted)
    more = range(20_000, 20_000 + len(deleted) // 2)
    assert len(write_files(volume, more)) == len(more)
    volume.fsck()
    assert_holds_exactly(volume.mount(), [*kept, *more], deleted)


@with_rival
def test_a_rival_that_keeps_going_takes_nothing_that_was_accepted(host, new_volume):
    volume = new_volume(store=host.path / "store")
    accepted = write_files(volume, range(200))
    assert len(accepted) == 200
    with rival_on(host):
        accepted += write_files(volume, range(200, 10_000))
        assert len(accepted) < 10_000
        volume.fsck()
    (host.path / "rival").unlink()
    assert_holds_exactly(volume.mount(), accepted, [])


@pytest.mark.parametrize("host", ["ext4"], indirect=True)
def test_unmount_ends_with_pages_that_max_mode_has_no_room_for(host, new_volume):
    volume = new_volume("mode=max", store=host.path / "store")
    content = samples.text(4 * MIB)
    (volume / "accepted").write_bytes(content)
    with rival_on(host):
        wait_until(lambda: host.free_bytes() < 64 * KIB, "a full disk")
        volume.fsck()
        assert_content(volume.mount() / "accepted", content)
        volume.unmount()


@with_rival
def test_deleting_makes_room_beside_a_rival_that_keeps_going(host, new_volume):
    volume = new_volume(store=host.path / "store")
    accepted = write_files(volume, range(300))
    volume.flush()
    more = range(20_000, 20_010)
    with rival_on(host):
        accepted += write_files(volume, range(300, 10_000))
        if host.copies_on_write:
            # There, freed blocks go to whoever asks first.
            kept, deleted = accepted[1::2], accepted[::2]
            for number in deleted:
                (volume / str(number)).unlink()
        else:
            kept, deleted = delete_every_second(volume, accepted)
            assert len(write_files(volume, more)) == len(more)
            kept += more
        volume.fsck()
    (host.path / "rival").unlink()
    volume.mount().compact()
    wait_until(lambda: write_files(volume, [30_000]), "room")
    calls.fsync(volume.path)
    assert_holds_exactly(volume, [*kept, 30_000], deleted)
    volume.fsck()


@pytest.mark.parametrize("host", ["btrfs"], indirect=True)
def test_the_files_that_a_commit_writes_over_need_no_new_blocks_on_btrfs(host, new_volume):
    volume = new_volume(store=host.path / "store")
    for _ in range(2):
        (volume / "file").write_bytes(b"some")
        volume.remount()
    logs = list(volume.store.glob("*.meta"))
    assert logs
    for path in [*logs, volume.store / "journal", volume.store / "metadata.mdb"]:
        assert "C" in run("lsattr", path).stdout.split()[0], path


@pytest.mark.parametrize("refused", [".meta", ".mdb"])
def test_a_host_that_says_try_again_counts_as_full(new_volume, folder, refused):
    need_programs("g++")
    library, full = folder / "try_again.so", folder / "full"
    run("g++", "-std=c++20", "-shared", "-fPIC", "-xc++", "-", "-o", library, input=TRY_AGAIN)
    volume = new_volume(mount=False)
    volume.environment = {"LD_PRELOAD": library, "REFUSED": refused, "FULL": full}
    (volume.mount() / "before").write_bytes(content_of(1))
    full.touch()
    volume.compact()
    assert "the disk has no room" in volume.log()
    full.unlink()
    wait_until(lambda: write_files(volume, [2]), "room")
    volume.fsck()
    assert_content(volume.mount() / "before", content_of(1))
    assert_holds_exactly(volume, [2], [])
