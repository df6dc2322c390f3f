"""The options of `dictfs serve`."""

import errno

import pytest
from support import samples
from support.host import MIB
from support.nbd import FLUSH, READ, WRITE, RawClient, content_of, put_content, qemu_io
from support.program import dictfs, run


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


def test_read_only_servers_share_a_store(serve, folder):
    server = serve("--size", "1M")
    qemu_io(server, "write -P 1 0 1M")
    server.stop()
    first = serve("-o", "ro")
    second = serve("--read-only", place=("--socket", folder / "second.sock"))
    run("nbdinfo", "--is", "read-only", first.uri)
    assert content_of(first) == content_of(second) == bytes([1]) * MIB


def test_a_snapshot_taken_while_serving_can_be_served_until_it_is_deleted(serve, store, folder):
    server = serve("--size", "1M")
    qemu_io(server, "write -P 1 0 1M")
    dictfs("snapshot", "create", store, "old")
    qemu_io(server, "write -P 2 0 1M")
    place = ("--socket", folder / "old.sock")
    old = serve("--read-only", "--export", ".snapshots/old/disk", place=place)
    assert content_of(old) == bytes([1]) * MIB
    assert dictfs("snapshot", "restore", store, "old", status=1).stderr
    dictfs("snapshot", "delete", store, "old")
    with RawClient(folder / "old.sock") as client:
        assert client.ask(READ, 0, MIB) == errno.EIO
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
