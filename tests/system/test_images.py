"""pack, and the commands that take an image."""

import errno
import os
import shutil
import signal
import subprocess

import pytest
from support import samples
from support.checks import fails_with
from support.host import MIB, wait_until
from support.nbd import Server, content_of
from support.needs import need_programs, need_root
from support.program import DICTFS, dictfs, dictfs_json, run
from support.trees import assert_same_tree, make_tree

NOBODY = {"user": 65534, "group": 65534, "extra_groups": []}


def pack(source, image, *options, mode="default", **settings):
    return dictfs("pack", source, image, "--mode", mode, *options, **settings)


@pytest.fixture
def tree(folder):
    return make_tree(folder / "tree", files=25)


@pytest.fixture
def image(folder, tree):
    pack(tree, folder / "image")
    return folder / "image"


def test_every_reading_command_takes_an_image(folder, tree, new_volume):
    image = folder / "image"
    made = dictfs_json("pack", tree, image)
    before = image.read_bytes()
    assert (made["image_bytes"], made["problems"]) == (len(before), [])
    assert sorted(os.listdir(folder)) == ["image", "tree"]
    assert dictfs_json("fsck", image, "-p")["clean"]
    assert dictfs_json("status", image)["healthy"]
    dictfs("extract", image, folder / "out")
    assert_same_tree(tree, folder / "out")
    stats = dictfs_json("stats", image)
    assert 0 <= stats["stored_bytes"] - len(before) < 4096
    assert dictfs_json("status", image)["space"]["stored_bytes"] == stats["stored_bytes"]
    assert stats["data_bytes"] + stats["dictionary_bytes"] < len(before)
    assert dictfs_json("stats", image / "docs")["path"] == "/docs"
    assert dictfs("inspect", image / "sparse", "--json").stdout.count('"method"') == 2

    volume = new_volume(store=image)
    assert_same_tree(tree, volume.path)
    with fails_with(errno.EROFS):
        (volume / "new").touch()
    assert volume.stats()["files"] == stats["files"]
    assert shutil.disk_usage(volume.path).used == stats["stored_bytes"]
    volume.unmount()
    assert image.read_bytes() == before


def test_an_image_is_served_read_only(folder, tree, image):
    need_programs("nbdcopy", "nbdinfo")
    arguments = ("--socket", folder / "socket", "--export", "sparse")
    server = Server(image, *arguments, log_file=folder / "log")
    try:
        run("nbdinfo", "--is", "read-only", server.wait_until_ready().uri)
        assert content_of(server) == (tree / "sparse").read_bytes()
    finally:
        server.kill()


def test_commands_that_write_say_that_an_image_is_read_only(tree, image):
    for command in (["compact"], ["fsck", "--repair"], ["snapshot", "create"], ["import", tree]):
        result = dictfs(*command, image, *(["one"] if "create" in command else []), status=None)
        assert result.returncode != 0 and "an image cannot be changed" in result.stderr


def test_the_same_files_give_the_same_bytes_from_anywhere(folder, tree, volume):
    mode = "archive"
    pack(tree, folder / "first", mode=mode)
    dictfs("import", tree, volume.path)
    volume.snapshot("create", "one")
    (volume / "later").write_text("not in the snapshot")
    one_core = {"preexec_fn": lambda: os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])}
    pack(volume.store / ".snapshots/one", folder / "mounted", mode=mode, **one_core)
    volume.unmount()
    pack(volume.store / ".snapshots/one", folder / "unmounted", mode=mode)
    for other in ("mounted", "unmounted"):
        assert (folder / other).read_bytes() == (folder / "first").read_bytes()


def test_zeros_and_holes_give_the_same_bytes(folder):
    (folder / "tree").mkdir()
    for name, zeros in [("small", 20_000), ("large", 2 * MIB)]:
        content = samples.text(5000, name) + bytes(zeros) + samples.text(9000, name) + bytes(9000)
        (folder / "tree" / name).write_bytes(content)
    pack(folder / "tree", folder / "of zeros")
    pack(folder / "of zeros", folder / "of holes")
    assert (folder / "of holes").read_bytes() == (folder / "of zeros").read_bytes()
    dictfs("extract", folder / "of zeros", folder / "out")
    assert_same_tree(folder / "tree", folder / "out")


def test_an_image_holds_nothing_from_outside_its_files(folder, volume):
    secret = samples.noise(8192)
    for name in ("public", "private"):
        (volume / name).mkdir()
    (volume / "private/secret").write_bytes(secret + samples.text(MIB))
    (volume / "public/deleted").write_bytes(secret[::-1])
    volume.flush()
    (volume / "public/kept").write_bytes(secret[:1000] + samples.text(MIB))
    volume.flush()
    (volume / "public/deleted").unlink()
    volume.unmount()
    pack(volume.store / "public", folder / "image")
    # Stronger than a search for the secret, which a dictionary could hold in any form.
    dictfs("extract", volume.store, folder / "out", "public")
    pack(folder / "out/public", folder / "untainted")
    assert (folder / "image").read_bytes() == (folder / "untainted").read_bytes()


def test_an_empty_folder_and_an_image_inside_its_own_source(folder):
    (folder / "tree").mkdir()
    for _ in range(2):
        pack(".", "image", "--force", cwd=folder / "tree")
        assert dictfs_json("fsck", folder / "tree/image")["checked"]["inodes"] == 1


def test_nothing_is_overwritten_unasked(folder, tree):
    (folder / "taken").write_text("mine")
    (folder / "link").symlink_to("taken")
    assert "--force" in pack(tree, folder / "taken", status=1).stderr
    assert "no regular file" in pack(tree, folder / "link", "--force", status=1).stderr
    assert (folder / "taken").read_text() == "mine"
    pack(tree, folder / "taken", "--force")
    dictfs("fsck", folder / "taken")


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_pack_leaves_no_image_and_no_lasting_trace(folder, ending):
    (folder / "tree").mkdir()
    with open(folder / "tree/slow", "wb") as file:
        file.write(samples.mixed(8 * MIB))
    with subprocess.Popen([DICTFS, "pack", folder / "tree", folder / "image"]) as process:
        wait_until(lambda: list(folder.glob(".dictfs-pack-*/store")), "the work to begin")
        process.send_signal(ending)
    assert not (folder / "image").exists()
    if ending == signal.SIGKILL:
        (folder / "tree/slow").unlink()
        pack(folder / "tree", folder / "image")
    assert not list(folder.glob(".*"))


def test_an_ordinary_user_hears_of_an_unreadable_file_and_uses_the_rest(folder, tree):
    need_root()
    program = shutil.copy(DICTFS, folder)
    run("chown", "-R", "-h", "65534:65534", folder)
    (tree / "closed\x1b").touch(mode=0)
    command = (program, "pack", tree, folder / "image", "--mode", "fast")
    errors = run(*command, status=1, **NOBODY).stderr
    assert "/closed\\x1b: cannot read it: Permission denied" in errors
    assert not (folder / "image").exists()
    run(*command, "--keep-going", status=1, **NOBODY)
    run(program, "extract", folder / "image", folder / "out", **NOBODY)
    (tree / "closed\x1b").unlink()
    assert_same_tree(tree, folder / "out")


def test_cut_damaged_and_foreign_files_are_named_as_such(folder, image):
    sound = image.read_bytes()
    (folder / "mount").mkdir()
    cases = {
        "cut short": sound[:-1],
        "catalog fails its checksum": sound[:-1] + bytes([sound[-1] ^ 1]),
        "not a dictfs image": samples.noise(5000),
    }
    for words, content in cases.items():
        image.write_bytes(content)
        assert words in dictfs("fsck", image, status=8).stderr
        assert words in dictfs("extract", image, folder / "out", status=1).stderr
        assert image.read_bytes() == content and not (folder / "out").exists()


def test_a_damaged_record_costs_only_its_own_pages(folder, image):
    content = bytearray(image.read_bytes())
    content[100] ^= 1
    image.write_bytes(content)
    problems = dictfs_json("fsck", image, status=4)["problems"]
    assert 0 < sum(span["length"] for one in problems for span in one["lost_ranges"]) <= 65536
    assert "cannot be repaired" in dictfs("fsck", image, status=4).stdout
    assert "not saved" in dictfs("extract", image, folder / "out", status=1).stderr
    assert "cannot" in pack(image, folder / "again", status=1).stderr
