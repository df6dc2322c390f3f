"""Fixtures for the tests of `dictfs serve`."""

import pytest
from support.nbd import Server
from support.needs import need_programs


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
