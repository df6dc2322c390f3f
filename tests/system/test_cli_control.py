"""The control socket of a mount, with clients that behave badly."""

import base64
import json
import socket

import pytest
from support import samples
from support.host import MIB
from support.program import dictfs_json


def connect(volume):
    client = socket.socket(socket.AF_UNIX)
    client.connect(str(volume.store / "control"))
    return client


def message(operation, request=None):
    return json.dumps({"operation": operation, "request": request}).encode() + b"\n"


def test_the_socket_is_private_and_a_stale_one_is_replaced(volume):
    assert (volume.store / "control").stat().st_mode & 0o777 == 0o600
    volume.kill()
    assert (volume.store / "control").exists()
    volume.snapshot("create", "unmounted")
    volume.mount().snapshot("create", "mounted")
    volume.unmount()
    assert not (volume.store / "control").exists()


def test_a_bad_request_gets_an_error_and_harms_nothing(volume):
    requests = [
        b"\n",
        b"\xff\xfe\n",
        b"[]\n",
        b"{}\n",
        b'{"operation": 7}\n',
        b'{"request": ' + b"[" * 100_000 + b"]" * 100_000 + b"}\n",
        message("explode"),
        message("snapshot.create"),
        message("snapshot.create", {"name": 7}),
        message("snapshot.create", {"name": "\u20ac"}),
        message("dict.train", {"name": "", "type": "text", "capacity": -1}),
        b"x" * (128 * MIB),
    ]
    for request in requests:
        with connect(volume) as client, client.makefile("rb") as answers:
            client.sendall(request)
            last = next(line for line in map(json.loads, answers) if "progress" not in line)
            assert last["error"]["message"], request[:40]
    assert dictfs_json("snapshot", "list", volume.path) == {"snapshots": []}


def test_stalled_clients_hold_up_nobody(volume, folder):
    (folder / "large").write_bytes(samples.noise(MIB, 1))
    dictfs_json("dict", "import", volume.path, folder / "large", "--raw")
    with connect(volume), connect(volume) as slow_writer, connect(volume) as slow_reader:
        slow_writer.sendall(b'{"operation": ')
        slow_reader.sendall(message("dict.export", {"dictionary": "large"}))
        assert slow_reader.recv(1) == b"{"
        volume.snapshot("create", "one")
        volume.unmount()


@pytest.mark.parametrize("ending", ["hangup", "unmount"])
def test_work_is_cancelled_when_either_side_ends(volume, ending):
    volume.remount("mode=fast,threads=1")
    # Repeats would be shared, and the work could end before it is cancelled.
    (volume / "file").write_bytes(base64.b64encode(samples.noise(24 * MIB, 1)))
    with connect(volume) as client, client.makefile("rb") as answers:
        client.sendall(message("recompress", {"mode": "max"}))
        assert "progress" in json.loads(answers.readline())
        if ending == "hangup":
            client.shutdown(socket.SHUT_WR)
        else:
            volume.unmount()
        assert "stopped" in json.loads(answers.readlines()[-1])["error"]["message"]
    volume.fsck()
