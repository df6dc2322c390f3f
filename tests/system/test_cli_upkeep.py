"""compact, recompress, snapshot and dict, on a mounted store and on a free one."""

import base64
import os
import pty
import signal
import subprocess

import pytest
from support import samples
from support.host import KIB, MIB
from support.needs import need_programs
from support.program import DICTFS, dictfs, dictfs_json, run


@pytest.fixture(params=["mounted", "unmounted"])
def settle(request, volume):
    """Call it once the files are written: it unmounts the volume in one of the two runs."""
    return volume.unmount if request.param == "unmounted" else volume.commit


def read_back(volume, name):
    if volume.process:
        volume.unmount()
    return (volume.mount() / name).read_bytes()


def dictionaries(volume):
    return dictfs_json("dict", "list", volume.target)["dictionaries"]


def dictionary_named(volume, name):
    return next(entry for entry in dictionaries(volume) if entry["name"] == name)


def exported(volume, entry):
    return dictfs("dict", "export", volume.target, entry["id"], "-", encoding=None).stdout


def write_records(folder, count=200):
    folder.mkdir()
    for seed in range(count):
        (folder / f"{seed}.json").write_bytes(samples.json_lines(3 * KIB, seed))
    return folder


def test_du_shows_the_effect_of_recompress_at_once(new_volume):
    volume = new_volume("mode=fast")
    (volume / "file").write_bytes(samples.json_lines(MIB, 1))
    volume.remount()
    before = (volume / "file").stat().st_blocks
    volume.recompress("default")
    assert (volume / "file").stat().st_blocks < before


def test_ctrl_c_stops_recompress_after_showing_progress(volume, settle):
    # Without repeats, which would leave too little to do.
    content = base64.b64encode(samples.noise(24 * MIB, 1))
    volume.remount("mode=fast,threads=1")
    (volume / "file").write_bytes(content)
    settle()
    terminal, inner = pty.openpty()
    command = [DICTFS, "recompress", volume.target, "--mode", "max"]
    with subprocess.Popen(command, stderr=inner, env=os.environ | {"TERM": "xterm"}) as process:
        os.close(inner)
        shown = b""
        while b"recompressing: " not in shown:
            shown += os.read(terminal, 1000)
        process.send_signal(signal.SIGINT)
    os.close(terminal)
    assert process.returncode == 130
    assert read_back(volume, "file") == content
    volume.fsck()


@pytest.mark.parametrize("no_color", ["", "1"])
def test_a_terminal_gets_colour_unless_no_color_is_set(no_color):
    terminal, inner = pty.openpty()
    dictfs("dict", "--help", stdout=inner, env=os.environ | {"TERM": "xterm", "NO_COLOR": no_color})
    assert (b"\x1b[" in os.read(terminal, 4096)) == (not no_color)
    os.close(inner)
    os.close(terminal)


def test_snapshots_are_listed_in_order_and_bad_names_refused(volume, settle):
    settle()
    names = ["b", "[a,b]", "-", os.fsdecode(b"\xff\n\x1b"), "é"]
    for name in names:
        volume.snapshot("create", name)
    dated = volume.snapshot("create").stdout.strip()
    causes = {"b": "already exists", "": "empty", "a/b": "slash", "..": "valid", "n" * 256: "255"}
    for name, cause in causes.items():
        assert cause in volume.snapshot("create", name, status=1).stderr
    assert "no snapshot" in volume.snapshot("delete", "c", status=1).stderr
    listed = dictfs_json("snapshot", "list", volume.target)["snapshots"]
    assert [entry["name"] for entry in listed] == ["b", "[a,b]", "-", "\\xff\n\x1b", "é", dated]
    assert "\x1b" not in volume.snapshot("list").stdout
    volume.snapshot("delete", dated)
    read_back_names = os.listdir((volume if volume.process else volume.mount()) / ".snapshots")
    assert sorted(read_back_names) == sorted(names)


def test_restore_needs_the_store_unmounted(volume):
    (volume / "file").write_text("old")
    volume.snapshot("create", "one")
    (volume / "file").write_text("new")
    assert "dictfs unmount" in volume.snapshot("restore", "one", status=1).stderr
    assert read_back(volume, "file") == b"new"
    volume.unmount()
    volume.snapshot("restore", "one")
    assert read_back(volume, "file") == b"old"


def test_an_imported_dictionary_is_used_retired_and_freed(volume, settle, folder):
    need_programs("zstd")
    trained = folder / "records.dict"
    run("zstd", "--train", "--maxdict=16384", "-r", write_records(folder / "in"), "-o", trained)
    settle()
    dictfs("dict", "import", volume.target, trained)
    assert "already" in dictfs("dict", "import", volume.target, trained, status=1).stderr
    assert exported(volume, dictionary_named(volume, trained.name)) == trained.read_bytes()

    content = samples.json_lines(32 * KIB, 1000)
    ((volume if volume.process else volume.mount()) / "file").write_bytes(content)
    settle()
    used = dictionary_named(volume, trained.name)
    assert used["pages"] > 0
    assert used["id"] in dictfs_json("dict", "remove", volume.target, trained.name)["retired"]
    assert read_back(volume, "file") == content
    (volume / "later").write_bytes(content)
    settle()
    assert dictionary_named(volume, trained.name)["pages"] == used["pages"]
    volume.recompress("default")
    assert used["id"] not in [entry["id"] for entry in dictionaries(volume)]
    assert read_back(volume, "file") == content
    volume.fsck()


def test_import_refuses_what_is_no_dictionary(volume, folder):
    cases = {
        b"": "empty",
        b"plain words": "--raw",
        b"\x37\xa4\x30\xec" + samples.noise(200, 1): "damaged",
        bytes(16 * MIB + 1): "16 MiB",
    }
    for content, cause in cases.items():
        (folder / "file").write_bytes(content)
        assert cause in dictfs("dict", "import", volume.path, folder / "file", status=1).stderr
    assert dictionaries(volume) == []


def test_every_kind_of_export_works_with_zstd(volume, folder):
    need_programs("zstd")
    content = samples.json_lines(MIB, 1)
    (volume / "file").write_bytes(content)
    for size in (1, 512):
        (folder / f"plain{size}").write_bytes(content[:size])
        dictfs("dict", "import", volume.path, folder / f"plain{size}", "--raw")
    assert {"static", "learned"} <= {entry["kind"] for entry in dictionaries(volume)}
    for entry in dictionaries(volume):
        dictfs("dict", "export", volume.path, entry["id"], folder / "out")
        assert (folder / "out").read_bytes().startswith(b"\x37\xa4\x30\xec")
        packed = run("zstd", "-D", folder / "out", input=content[:512], encoding=None).stdout
        unpacked = run("zstd", "-dD", folder / "out", input=packed, encoding=None).stdout
        assert unpacked == content[:512]
    assert (folder / "out").stat().st_mode & 0o777 == 0o600


def test_no_output_file_replaces_one_of_a_stores_own(volume, folder):
    (folder / "plain").write_bytes(samples.json_lines(KIB, 1))
    dictfs("dict", "import", volume.path, folder / "plain", "--raw")
    volume.unmount()
    (folder / "link").symlink_to(volume.store / "metadata.mdb")
    for command in (("dict", "export", volume.store, "plain"), ("stats", volume.store, "--html")):
        for output in (volume.store / "format", folder / "link"):
            assert "store's own folder" in dictfs(*command, output, status=1).stderr
    volume.fsck()


def secret_lines(size):
    lines = samples.json_lines(size, 7).splitlines(keepends=True)
    return b"".join(b"swordfish-opens-the-vault " + line for line in lines)


@pytest.mark.parametrize("source", ["store", "files"])
def test_training_leaves_out_what_is_marked(volume, source):
    write_records(volume / "public")
    (volume / "private").mkdir()
    os.setxattr(volume / "private", "user.dictfs.learn", b"no")
    (volume / "private/file").write_bytes(secret_lines(MIB))
    volume.flush()
    paths = [volume.path] if source == "files" else []
    dictfs("dict", "train", volume.path, *paths, "--name", "mine", "--size", "16K")
    trained = dictionary_named(volume, "mine")
    assert trained["pinned"] and KIB < trained["content_bytes"] <= 16 * KIB
    assert not any(b"swordfish" in exported(volume, entry) for entry in dictionaries(volume))
    assert "no data" in dictfs("dict", "train", volume / "private", status=1).stderr
    assert dictfs_json("dict", "remove", volume.path, "mine")["removed"] == [trained["id"]]


def test_training_on_noise_says_why_it_fails(volume):
    (volume / "file").write_bytes(samples.noise(256 * KIB, 1))
    assert "compressed already" in dictfs("dict", "train", volume.path, status=1).stderr


def test_a_purge_takes_a_deleted_file_out_of_the_dictionaries(volume, settle):
    def holders():
        return [entry for entry in dictionaries(volume) if b"swordfish" in exported(volume, entry)]

    content = samples.json_lines(64 * KIB, 8)
    (volume / "secret").write_bytes(secret_lines(MIB))
    volume.flush()
    (volume / "file").write_bytes(content)
    volume.flush()
    (volume / "secret").unlink()
    settle()
    assert holders()
    dictfs("dict", "remove", volume.target, "--all")
    volume.recompress("default")
    assert not holders()
    assert read_back(volume, "file") == content
    volume.fsck()


@pytest.mark.parametrize("holder", ["open file", "snapshot of the open file", "older snapshot"])
def test_a_deleted_file_that_is_still_held_is_not_learned_again(volume, holder):
    secret = secret_lines(MIB)
    (volume / "secret").write_bytes(secret)
    (volume / "file").write_bytes(samples.json_lines(64 * KIB, 8))
    with open(volume / "secret", "rb") as still_open:
        if holder == "older snapshot":
            volume.snapshot("create", "held")
            (volume / "secret").write_bytes(b"")
        (volume / "secret").unlink()
        if holder == "snapshot of the open file":
            volume.snapshot("create", "held")
            still_open.close()
        dictfs("dict", "remove", volume.path, "--all")
        volume.recompress("default")
        dictfs("dict", "train", volume.path, "--size", "16K")
        assert not any(b"swordfish" in exported(volume, entry) for entry in dictionaries(volume))
        if holder == "open file":
            os.posix_fadvise(still_open.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            assert still_open.read() == secret
    volume.fsck()


def test_a_replaced_output_file_is_no_more_readable_than_a_new_one(folder):
    store, output = folder / "store", folder / "output"
    dictfs("init", store)
    (folder / "words").write_bytes(samples.text(8 * KIB))
    dictfs("dict", "import", store, folder / "words", "--raw")
    for words, umask, mode in [
        (("dict", "export", store, "words"), 0o022, 0o600),
        (("stats", store, "--html"), 0o022, 0o664),
        (("stats", store, "--html"), 0o077, 0o600),
    ]:
        output.write_bytes(b"old" * MIB)
        output.chmod(0o664)
        dictfs(*words, output, umask=umask)
        assert output.stat().st_mode & 0o777 == mode and b"oldold" not in output.read_bytes()
