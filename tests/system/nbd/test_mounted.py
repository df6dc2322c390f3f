"""Disks in a store that is mounted."""

import errno
import os

import pytest
from support import samples
from support.host import MIB, wait_until
from support.nbd import WRITE, RawClient, content_of, qemu_io
from support.needs import need_loop_devices, need_programs
from support.program import dictfs, run


def test_a_mount_shuts_an_exported_file_and_shows_nothing_stale_afterwards(volume, serve):
    (volume / "machines").mkdir()
    file, link = volume / "machines/a.img", volume / "link"
    file.write_bytes(b"old" * 1000)
    os.link(file, link)
    os.utime(file, (1, 1))
    assert link.read_bytes() == b"old" * 1000
    server = serve("--export", "machines/a.img", "--size", "1M", store=volume.store)
    assert file.stat().st_size == link.stat().st_size == MIB
    assert content_of(server) == (b"old" * 1000).ljust(MIB, b"\0")
    for use in (file.read_bytes, lambda: link.write_bytes(b"x"), lambda: os.truncate(file, 0)):
        with pytest.raises(OSError) as refusal:
            use()
        assert refusal.value.errno == errno.EBUSY
    grown_at = file.stat().st_mtime_ns
    data = samples.text(MIB)
    run("nbdcopy", "--flush", "-", server.uri, input=data, encoding=None)
    file = file.rename(volume / "machines/b.img")
    server.stop()
    assert file.read_bytes() == link.read_bytes() == data
    assert file.stat().st_mtime_ns == link.stat().st_mtime_ns > grown_at
    volume.fsck()


def test_growth_shows_even_if_the_kernel_cannot_forget_the_file(volume, serve):
    (volume / "disk").write_bytes(b"old")
    with open(os.open(volume / "disk", os.O_PATH)):
        serve("--size", "1M", store=volume.store).stop()
        assert (volume / "disk").read_bytes() == b"old".ljust(MIB, b"\0")


def test_a_deleted_export_stays_served_and_goes_when_serving_ends(volume, serve):
    server = serve("--size", "1M", store=volume.store)
    qemu_io(server, "write -P 1 0 4k")
    (volume / "disk").unlink()
    qemu_io(server, "write -P 2 4k 4k", "read -P 1 0 4k", "read -P 2 4k 4k")
    server.stop()
    assert os.listdir(volume.path) == []
    volume.fsck()


def test_a_file_that_is_open_in_the_mount_is_not_exported(volume, socket_path):
    with open(volume / "disk", "wb"):
        refusal = dictfs("serve", volume.store, "--socket", socket_path, "--size", "1M", status=1)
    assert "open through the mount" in refusal.stderr
    assert (volume / "disk").stat().st_size == 0 and not socket_path.exists()


def test_a_mount_serves_and_stays_busy_as_long_as_the_command_lives(volume, serve, socket_path):
    assert not (volume / "disk").exists()
    server = serve("--size", "1M", store=volume.store)
    qemu_io(server, "write -P 7 0 1M")
    dictfs("unmount", volume.path, status=1)
    server.kill()
    wait_until(lambda: not socket_path.exists(), "the mount to stop serving")
    assert (volume / "disk").read_bytes() == bytes([7]) * MIB


def test_stopping_the_mount_ends_the_command_and_keeps_the_writes(volume, serve, socket_path):
    server = serve("--size", "4k", store=volume.store)
    with RawClient(socket_path) as client:
        assert client.ask(WRITE, data=b"kept") == 0
        volume.process.terminate()
        assert server.process.wait() == 1
    assert volume.wait() == 0
    assert "has been stopped" in server.log()
    assert content_of(serve(store=volume.store)).startswith(b"kept")


def test_fstrim_on_a_loop_device_over_a_file_in_a_mount_gives_space_back(volume, folder):
    need_loop_devices()
    need_programs("mkfs.ext4", "e2fsck", "fstrim")
    image, inner = volume / "ext4.img", folder / "inner"
    inner.mkdir()
    run("mkfs.ext4", "-q", image, "256M")
    run("mount", "-o", "loop", image, inner)
    kept = samples.text(MIB)
    (inner / "kept").write_bytes(kept)
    (inner / "dropped").write_bytes(samples.noise(48 * MIB))
    run("sync", "--file-system", inner)
    assert image.stat().st_blocks * 512 > 48 * MIB
    (inner / "dropped").unlink()
    run("sync", "--file-system", inner)
    run("fstrim", inner)
    assert (inner / "kept").read_bytes() == kept
    run("umount", inner)
    run("e2fsck", "-fn", image)
    volume.compact()
    volume.fsck()
    assert volume.disk_usage() < 4 * MIB
