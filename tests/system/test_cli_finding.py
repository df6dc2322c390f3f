"""Commands find a mount's process, whatever has happened to the store's folder."""

import contextlib
import fcntl
import json
import os
import shutil
import socket
import sys
from pathlib import Path

import pytest
from support import samples
from support.checks import assert_content
from support.host import MIB, is_mounted
from support.needs import need_fuse, need_programs, need_root
from support.program import DICTFS, dictfs, dictfs_json, run


def rename(volume):
    volume.store = volume.store.rename(volume.store.with_name("renamed"))


def delete_socket(volume):
    (volume.store / "control").unlink()


def rename_and_delete_socket(volume):
    rename(volume)
    delete_socket(volume)


def put_another_store_in_its_place(volume):
    old = volume.store
    rename(volume)
    dictfs("init", old)


def assert_is_free(store):
    folder = os.open(store, os.O_RDONLY)
    fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
    os.close(folder)


def abstract_address(volume):
    device = volume.path.stat().st_dev
    part = f"/rw/{os.major(device)}:{os.minor(device)}/"
    names = Path("/proc/net/unix").read_text(errors="replace").split()
    start = f":{volume.store.stat().st_ino}{part}"
    return "\0" + next(n for n in names if n.startswith("@dictfs/") and start in n)[1:]


def ask(address, operation, proof=None):
    request = json.dumps({"operation": operation, "request": {}}).encode() + b"\n"
    with socket.socket(socket.AF_UNIX) as client, contextlib.ExitStack() as files:
        client.connect(address)
        passed = [os.open(proof, os.O_PATH)] if proof else []
        for descriptor in passed:
            files.callback(os.close, descriptor)
        socket.send_fds(client, [request], passed)
        return json.loads(files.enter_context(client.makefile("rb")).readline())


@pytest.mark.parametrize("by_store", [False, True], ids=["by mount point", "by store"])
@pytest.mark.parametrize(
    "mishap", [rename, delete_socket, rename_and_delete_socket, put_another_store_in_its_place]
)
def test_commands_work_and_unmount_waits(new_volume, mishap, by_store):
    volume = new_volume("mode=max")
    mishap(volume)
    target = volume.store if by_store else volume.path
    dictfs("snapshot", "create", target, "one")
    assert os.listdir(volume / ".snapshots") == ["one"]
    dictfs("stats", target)
    dictfs("compact", target)
    assert f"mounted at {volume.path}" in dictfs("fsck", volume.store, status=8).stderr
    data = samples.mixed(2 * MIB)
    (volume / "file").write_bytes(data)
    dictfs("unmount", target)
    assert_is_free(volume.store)
    assert volume.wait() == 0
    assert_content(volume.mount("") / "file", data)


def test_a_failed_last_commit_is_reported_without_the_socket_file(new_volume, new_disk):
    disk = new_disk(64 * MIB)
    volume = new_volume(store=disk.path / "store")
    rename_and_delete_socket(volume)
    disk.cut_off()
    run("touch", volume / "file", status=None)
    assert "last commit failed" in dictfs("unmount", volume.path, status=1).stderr
    assert volume.wait() == 1


def test_a_host_that_cannot_hold_the_socket_is_served(new_volume):
    volume = new_volume(mount=False)
    dictfs("init", volume.store)
    (volume.store / "control/in the way").mkdir(parents=True)
    volume.mount().snapshot("create", "one")
    assert "cannot hold a socket" in volume.log()
    dictfs("unmount", volume.path)
    assert_is_free(volume.store)
    assert volume.wait() == 0


def test_a_deleted_store_is_never_called_durable(volume):
    (volume / "file").write_text("lost")
    shutil.rmtree(volume.store)
    assert "has been deleted" in dictfs("stats", volume.path, status=1).stderr
    assert "deleted or moved" in dictfs("unmount", volume.path, status=1).stderr
    assert volume.wait() == 1 and not is_mounted(volume.path)


def test_a_read_only_mount_of_a_renamed_store_is_found(volume):
    volume.snapshot("create", "one")
    volume.remount("ro")
    put_another_store_in_its_place(volume)
    assert len(dictfs_json("snapshot", "list", volume.path)["snapshots"]) == 1
    volume.unmount()


def test_another_network_namespace_goes_through_the_store_or_says_that_it_cannot(volume):
    need_root()
    need_programs("unshare")
    elsewhere = ("unshare", "--net", DICTFS)
    run(*elsewhere, "stats", volume.path)
    run(*elsewhere, "unmount", volume.path)
    assert_is_free(volume.store)
    assert volume.wait() == 0

    put_another_store_in_its_place(volume.mount())
    assert "cannot be reached" in run(*elsewhere, "stats", volume.path, status=1).stderr
    assert "is unknown" in run(*elsewhere, "unmount", volume.path, status=1).stderr
    assert volume.wait() == 0


def test_unmounting_one_of_two_views_commits(new_volume, folder):
    need_root()
    volume = new_volume("commit=3600")
    (folder / "view").mkdir()
    run("mount", "--bind", volume.path, folder / "view")
    (folder / "view/file").write_text("kept")
    dictfs("unmount", folder / "view")
    volume.kill()
    assert (volume.mount() / "file").read_text() == "kept"


def test_the_abstract_socket_serves_data_only_to_who_can_reach_the_store(volume, folder):
    address = abstract_address(volume)
    assert ask(address, "status")["reply"]["pid"] == volume.pid
    for proof in (None, folder, volume.path):
        assert "permission denied" in ask(address, "snapshot.list", proof)["error"]["message"]
    assert ask(address, "snapshot.list", volume.store) == {"reply": {"snapshots": []}}


# Listens under a name as another user, and runs a command. Prints what it was sent.
STRANGER = '''
import os, socket, subprocess, sys
with socket.socket(socket.AF_UNIX) as listener:
    os.seteuid(1)
    listener.bind("\\0" + sys.argv[1])
    listener.listen()
    os.seteuid(0)
    status = subprocess.run(sys.argv[2:], check=False).returncode
    listener.setblocking(False)
    print(listener.accept()[0].recv(100))
sys.exit(status)
'''


def test_another_user_who_has_taken_the_name_is_not_asked(volume):
    need_root()
    need_programs("unshare")
    name = abstract_address(volume)[1:]
    delete_socket(volume)
    stranger = ("unshare", "--net", sys.executable, "-c", STRANGER, name)
    result = run(*stranger, DICTFS, "stats", volume.path, status=1)
    assert "cannot be reached" in result.stderr and result.stdout == "b''\n"


def test_a_suggested_command_can_be_pasted(folder):
    need_fuse()
    for name in ("it's $HOME", os.fsdecode(b"a'\\n\n\xff")):
        (folder / name).mkdir()
        dictfs("mount", folder / "store", folder / name)
        error = dictfs("mount", folder / "new", folder / name, status=1).stderr
        command = error.split('run "dictfs ')[1].removesuffix('" first\n')
        run("bash", "-c", f'"$0" {command}', DICTFS)
        assert not is_mounted(folder / name)
