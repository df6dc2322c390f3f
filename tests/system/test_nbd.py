"""`dictfs serve` with real NBD clients, alone and through a mount."""

import contextlib
import errno
import json
import os
import stat
from pathlib import Path

import pytest
from support import samples
from support.host import GIB, KIB, MIB, PAGE, disk_usage, wait_until
from support.nbd import FLUSH, FORCE_UNIT_ACCESS, READ, TRIM, WRITE, RawClient, Server
from support.needs import need_loop_devices, need_programs
from support.program import dictfs, dictfs_json, run


@pytest.fixture
def store(folder):
    return folder / "store"


@pytest.fixture
def socket_path(folder):
    return folder / "nbd.sock"


@pytest.fixture
def serve(folder, store, socket_path, on_timeout):
    """Starts servers: serve("--size", "1G"), serve(store=volume.store)."""
    need_programs("nbdinfo", "nbdcopy", "qemu-img", "qemu-io")
    servers = []

    def start(*arguments, store=store, place=("--socket", socket_path)):
        server = Server(store, *place, *arguments, log_file=folder / f"serve{len(servers)}.log")
        servers.append(server)
        on_timeout.append(server.process.kill)
        return server.wait_until_ready()

    yield start
    for server in servers:
        server.kill()
        print(server.log())
    assert not any("Sanitizer" in server.log() for server in servers)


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


@pytest.mark.parametrize("promise", ["flush on another connection", "force unit access"])
def test_kill_9_loses_nothing_that_was_promised(serve, store, socket_path, promise):
    data = samples.mixed(5 * MIB + 1)
    server = serve("--size", "16M", "-o", "commit=600")
    with RawClient(socket_path) as writer, RawClient(socket_path) as flusher:
        if promise == "force unit access":
            assert writer.ask(WRITE, 3, data=data, flags=FORCE_UNIT_ACCESS) == 0
        else:
            assert writer.ask(WRITE, 3, data=data) == 0
            assert flusher.ask(FLUSH) == 0
        server.kill()
    dictfs("fsck", store)
    assert content_of(serve())[3 : 3 + len(data)] == data


def test_a_flush_survives_a_power_cut(new_disk, serve, socket_path):
    disk = new_disk(128 * MIB)
    data = samples.mixed(3 * MIB)
    server = serve("--size", len(data), store=disk.path / "store")
    with RawClient(socket_path) as client:
        assert client.ask(WRITE, data=data) == 0
        assert client.ask(FLUSH) == 0
        disk.cut_off()
        server.kill()
    disk.unmount()
    disk.mount()
    assert content_of(serve(store=disk.path / "store")) == data


def test_a_full_host_gives_enospc_until_a_trim(new_disk, serve, socket_path):
    server = serve("--size", "1G", store=new_disk(48 * MIB).path / "store")
    with RawClient(socket_path) as client:
        errors = [client.ask(WRITE, i * MIB, data=samples.noise(MIB, i)) for i in range(50)]
        assert errors[0] == 0 and set(errors) == {0, errno.ENOSPC}
        assert client.ask(FLUSH) == 0
        assert client.read(0, MIB) == samples.noise(MIB, 0)
        assert client.ask(TRIM, 0, GIB) == 0
        assert client.ask(WRITE, data=samples.noise(4 * MIB), flags=FORCE_UNIT_ACCESS) == 0
    server.stop()


@pytest.mark.parametrize("mounted", [False, True])
def test_sigterm_answers_and_commits_what_is_in_flight(new_volume, serve, socket_path, mounted):
    volume = new_volume(mount=mounted)
    server = serve("--size", "4M", store=volume.store)
    data = samples.mixed(4 * MIB)
    offsets = range(0, len(data), 64 * KIB)
    with RawClient(socket_path) as client:
        for offset in offsets:
            client.send(WRITE, offset, data=data[offset : offset + 64 * KIB])
        server.stop()
        assert [client.receive() for _ in offsets] == [0] * len(offsets)
    volume.kill()
    assert content_of(serve(store=volume.store)) == data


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


def test_a_damaged_page_gives_eio_and_the_others_stay_readable(serve, store, socket_path):
    data = samples.noise(MIB)
    server = serve("--size", "1M")
    put_content(server, data)
    server.stop()
    (segment,) = store.glob("*.seg")
    segment.write_bytes(segment.read_bytes().replace(data[5000:5016], bytes(16)))
    server = serve()
    with RawClient(socket_path) as client:
        assert client.ask(READ, 0, MIB) == errno.EIO
        assert client.read(2 * PAGE, MIB - 2 * PAGE) == data[2 * PAGE :]
        assert client.ask(WRITE, PAGE, data=data[PAGE : 2 * PAGE]) == 0
        assert client.read(0, MIB) == data
    assert "dictfs fsck" in server.log()


def test_size_grows_an_export_and_never_shrinks_it(serve):
    data = samples.text(MIB)
    server = serve("--size", "1M")
    put_content(server, data)
    server.stop()
    server = serve("--size", "4k")
    assert "never shrinks" in server.log()
    assert content_of(server) == data
    server.stop()
    assert content_of(serve("--size", "2M")) == data + bytes(MIB)


def test_read_only_changes_no_byte_of_the_store(serve, store, socket_path):
    serve("--size", "1M").stop()
    before = {path: path.read_bytes() for path in store.iterdir()}
    server = serve("--read-only")
    run("nbdinfo", "--is", "read-only", server.uri)
    with RawClient(socket_path) as client:
        assert client.ask(WRITE, data=b"x") == errno.EPERM
        assert client.ask(FLUSH) == 0
    server.stop()
    assert {path: path.read_bytes() for path in store.iterdir()} == before


def test_a_snapshot_taken_while_serving_can_be_served_too(serve, store, folder):
    server = serve("--size", "1M")
    qemu_io(server, "write -P 1 0 1M")
    dictfs("snapshot", "create", store, "old")
    qemu_io(server, "write -P 2 0 1M")
    place = ("--socket", folder / "old.sock")
    old = serve("--read-only", "--export", ".snapshots/old/disk", place=place)
    assert content_of(old) == bytes([1]) * MIB
    assert dictfs("snapshot", "restore", store, "old", status=1).stderr
    assert content_of(server) == bytes([2]) * MIB


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        ("--size 1M", 2, "--socket PATH or --listen"),
        ("--socket s --listen localhost:0 --size 1M", 2, "--socket PATH or --listen"),
        ("--listen 10809 --size 1M", 2, "not an address and a port"),
        ("--socket s --size lots", 2, "not a size"),
        ("--socket s --size 0", 2, "not a size"),
        ("--socket s --size 1M --export ../x", 2, "does not name a file"),
        ("--socket s", 1, "give --size"),
        ("--socket missing/s --size 1M", 1, "No such file"),
        ("--socket . --size 1M", 1, "not a socket"),
        (f"--socket {'s' * 108} --size 1M", 1, "107 bytes"),
    ],
)
def test_bad_arguments_name_the_cause_and_leave_nothing(folder, arguments, status, cause):
    assert cause in dictfs("serve", "store", *arguments.split(), status=status, cwd=folder).stderr
    assert list(folder.iterdir()) == []


def test_allowing_remote_clients_warns(serve):
    server = serve("--size", "1M", "--allow-remote", place=("--listen", "127.0.0.1:0"))
    assert "no authentication" in server.log()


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
