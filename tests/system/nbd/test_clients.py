"""What NBD clients see of an export, and do to it."""

import contextlib
import json
import stat
from pathlib import Path

import pytest
from support import samples
from support.host import GIB, KIB, MIB, PAGE, disk_usage
from support.nbd import FLUSH, READ, TRIM, WRITE, RawClient, content_of, data_extents, qemu_io
from support.needs import need_programs
from support.program import dictfs, dictfs_json, run


@pytest.fixture
def ext4_image(folder):
    need_programs("mkfs.ext4", "e2fsck")
    files = folder / "files"
    files.mkdir()
    for name, sample in samples.KINDS.items():
        (files / name).write_bytes(sample(300_001))
    (files / "mixed").write_bytes(samples.mixed(20 * MIB))
    run("mkfs.ext4", "-q", "-d", files, folder / "ext4.img", "64M")
    return folder / "ext4.img"


def test_nbdinfo_lists_only_the_exports_and_their_features(serve, socket_path):
    serve("--export", "private", "--size", "1M").stop()
    server = serve("--export", "a", "--export", "/b", "--size", "1.5G")
    assert stat.S_IMODE(socket_path.stat().st_mode) == 0o600
    listing = json.loads(run("nbdinfo", "--list", "--json", server.uri).stdout)
    assert listing["protocol"] == "newstyle-fixed" and listing["structured"]
    assert [export["export-name"] for export in listing["exports"]] == ["a", "b"]
    for export in listing["exports"]:
        assert export["export-size"] == 3 * GIB // 2
        assert export["contexts"] == ["base:allocation"]
        assert all(export[f"can_{it}"] for it in ("flush", "fua", "trim", "zero", "multi_conn"))
    for name in ("private", "../a"):
        assert run("nbdinfo", f"nbd+unix:///{name}?socket={socket_path}", status=None).returncode
    server.stop()
    assert not socket_path.exists()


def test_nbdinfo_maps_what_was_written_and_not_trimmed(serve):
    server = serve("--size", "8G")
    assert data_extents(server) == []
    qemu_io(server, "write 1M 1M", "write 5G 100", "discard 1280k 64k")
    assert data_extents(server) == [(MIB, 256 * KIB), (1344 * KIB, 704 * KIB), (5 * GIB, PAGE)]


def test_nbdcopy_takes_an_ext4_image_in_and_out(serve, store, folder, ext4_image):
    server = serve("--size", "64M")
    run("nbdcopy", "--connections=4", ext4_image, server.uri)
    server.stop()
    server = serve()
    run("nbdcopy", "--request-size=33554432", server.uri, folder / "copy.img")
    server.stop()
    run("cmp", ext4_image, folder / "copy.img")
    run("e2fsck", "-fn", folder / "copy.img")
    assert disk_usage(store) < disk_usage(ext4_image) * 0.7
    dictfs("fsck", store)
    dictfs("extract", store, folder / "extracted")
    run("cmp", ext4_image, folder / "extracted/disk")


def test_qemu_img_converts_and_compares_over_tcp(serve, folder, ext4_image):
    server = serve("--size", "64M", place=("--listen", "localhost:0"))
    assert server.uri.startswith("nbd://127.0.0.1:")
    qemu_io(server, "write -P 1 0 32M", "write -P 1 32M 32M")
    run("qemu-img", "convert", "-n", "-W", "-f", "raw", "-O", "raw", ext4_image, server.uri)
    run("qemu-img", "compare", "-f", "raw", "-F", "raw", ext4_image, server.uri)
    run("qemu-img", "convert", "-f", "raw", "-O", "qcow2", server.uri, folder / "back.qcow2")
    run("qemu-img", "compare", "-f", "raw", "-F", "qcow2", ext4_image, folder / "back.qcow2")


def test_qemu_io_changes_exactly_the_unaligned_ranges(serve):
    server = serve("--size", "8M")
    expected = bytearray(8 * MIB)
    changes = [
        ("write -P 1", 1, 1, 6 * MIB + 5),
        ("write -f -P 2", 2, 4095, 2),
        ("write -z", 0, 5000, 3 * PAGE + 7),
        ("write -z -u", 0, MIB + 1, 9),
        ("write -P 3", 3, 8 * MIB - 3, 3),
    ]
    for command, value, offset, length in changes:
        qemu_io(server, f"{command} {offset} {length}", f"read -P {value} {offset} {length}")
        expected[offset : offset + length] = bytes([value]) * length
    assert content_of(server) == expected


def test_discarding_a_whole_8_gib_export_frees_its_space(serve, store, socket_path):
    server = serve("--size", "8G")
    with RawClient(socket_path) as client:
        for index in range(8):
            assert client.ask(WRITE, index * GIB + 999, data=samples.noise(6 * MIB, index)) == 0
        assert client.ask(FLUSH) == 0
    assert disk_usage(store) > 48 * MIB
    # qemu-io takes less than 2 GiB at a time.
    qemu_io(server, *(f"discard {index}G 1G" for index in range(8)), "read -P 0 7G 8M")
    assert data_extents(server) == []
    dictfs("compact", store)
    assert dictfs_json("stats", store)["stored_bytes"] < 16 * MIB
    server.stop()
    assert disk_usage(store) < 2 * MIB


def test_the_longest_trim_takes_one_request(serve, socket_path):
    server = serve("--size", "8G")
    qemu_io(server, "write 0 8k", "write 4095M 2M")
    with RawClient(socket_path) as client:
        assert client.ask(TRIM, PAGE, 4 * GIB - PAGE) == 0
    assert data_extents(server) == [(0, PAGE), (4 * GIB, MIB)]


def test_fio_verifies_a_random_load_on_several_connections(serve, store, folder):
    need_programs("fio")
    server = serve("--size", "64M")
    job = (
        "--name=verify --ioengine=nbd --rw=randrw --bsrange=512-128k --iodepth=16 --numjobs=4 "
        "--size=16M --offset_increment=16M --fsync=64 --verify=crc32c --verify_fatal=1 "
        "--buffer_compress_percentage=50 --refill_buffers"
    )
    run("fio", *job.split(), f"--uri={server.uri}", cwd=folder)
    server.stop()
    dictfs("fsck", store)


def test_greedy_clients_that_never_listen_cost_little_and_hold_up_nobody(serve, socket_path):
    server = serve("--size", "1G")
    with contextlib.ExitStack() as clients:
        for _ in range(16):
            client = clients.enter_context(RawClient(socket_path))
            for _ in range(10):
                client.send(READ, 0, 32 * MIB)
            assert client.receive() == 0
        qemu_io(server, "write -P 5 0 1M", "read -P 5 0 1M")
        status = Path(f"/proc/{server.process.pid}/status").read_text()
        assert int(status.split("VmHWM:")[1].split()[0]) * KIB < 400 * MIB
    server.stop()
