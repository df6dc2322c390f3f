"""What an export keeps through kills, power cuts, a full disk and damage."""

import errno

import pytest
from support import samples
from support.host import GIB, KIB, MIB, PAGE
from support.nbd import (
    FLUSH,
    FORCE_UNIT_ACCESS,
    READ,
    TRIM,
    WRITE,
    RawClient,
    content_of,
    put_content,
)
from support.program import dictfs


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


def test_a_damaged_page_gives_eio_and_the_others_stay_readable(serve, store, socket_path):
    data = samples.noise(MIB)
    server = serve("--size", "1M")
    put_content(server, data)
    server.stop()
    (segment,) = store.glob("*.seg")
    without_parity = segment.read_bytes().partition(b"dictfend")[0]
    segment.write_bytes(without_parity.replace(data[5000:5016], bytes(16)))
    server = serve()
    with RawClient(socket_path) as client:
        assert client.ask(READ, 0, MIB) == errno.EIO
        assert client.read(2 * PAGE, MIB - 2 * PAGE) == data[2 * PAGE :]
        assert client.ask(WRITE, PAGE, data=data[PAGE : 2 * PAGE]) == 0
        assert client.read(0, MIB) == data
    assert "dictfs fsck" in server.log()
