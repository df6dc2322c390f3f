"""stats, inspect and analyze."""

import json
import os
import pty
import re
import subprocess
from html.parser import HTMLParser

import pytest
from support import samples
from support.host import KIB, MIB, PAGE, disk_usage
from support.needs import need_programs
from support.program import DICTFS, dictfs, dictfs_json, run

METHODS = {"raw", "fill", "lz4", "zstd", "rle", "arith", "lzrun", "mask", "lzw", "bitsplit",
           "records", "zstd-x86", "lzarith"}
DICTIONARY_KINDS = {"static", "first", "strided", "learned", "catenated", "adjacent", "similar"}
STORE_PARTS = ["data", "dictionary", "metadata", "snapshot", "unlinked", "reserve", "reclaimable"]
AWKWARD_NAMES = [
    '"><img src=x onerror=document.title=1>',
    "<!--<script>",
    "&amp; DATA_GOES_HERE '\\",
    "line\nbreak\x1b[31m",
    os.fsdecode(b"caf\xe9"),
]


def put(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)


def on_terminal(*arguments, **environment):
    """What dictfs prints on a terminal."""
    ours, theirs = pty.openpty()
    environment = {"TERM": "xterm", "PATH": os.environ["PATH"]} | environment
    output = b""
    with subprocess.Popen([DICTFS, *arguments], stdout=theirs, env=environment) as process:
        os.close(theirs)
        with open(ours, "rb", buffering=0) as screen, pytest.raises(OSError):
            while True:  # Until EIO says that the other side has closed.
                output += screen.read(4096)
    assert process.returncode == 0
    return output.decode()


def test_stats_of_an_empty_store_name_every_method_and_kind(folder):
    dictfs("init", folder / "store")
    stats = dictfs_json("stats", folder / "store")
    assert set(stats["methods"]) == METHODS
    assert all(row["pages"] == 0 for row in stats["methods"].values())
    assert set(stats["dictionaries"]) == DICTIONARY_KINDS
    assert (stats["logical_bytes"], stats["read_only_reason"]) == (0, None)
    assert "0 files" in dictfs("stats", folder / "store").stdout


def test_stats_tell_compression_sharing_and_holes_apart(volume):
    put(volume / "text", samples.text(100 * PAGE))
    put(volume / "noise", samples.noise(10 * PAGE + 500))
    os.link(volume / "noise", volume / "link")
    put(volume / "sparse", b"")
    os.truncate(volume / "sparse", 1 << 40)
    with open(volume / "text") as source, open(volume / "clone", "w") as clone:
        assert os.copy_file_range(source.fileno(), clone.fileno(), 100 * PAGE) == 100 * PAGE

    stats = volume.stats()
    assert (stats["files"], stats["pages"]) == (4, 111)
    assert stats["logical_bytes"] == 210 * PAGE + 500 + (1 << 40)
    assert stats["savings"]["sharing_bytes"] == 100 * PAGE
    assert stats["savings"]["hole_bytes"] == 1 << 40
    assert stats["savings"]["compression_bytes"] > 40 * PAGE
    assert stats["logical_bytes"] - sum(stats["savings"].values()) == stats["data_bytes"]
    assert stats["methods"]["raw"]["pages"] == 11
    assert sum(row["stored_bytes"] for row in stats["methods"].values()) == stats["data_bytes"]


def test_stats_of_a_store_add_up_to_its_disk_usage(volume):
    put(volume / "data.json", samples.json_lines(4 * MIB))
    mounted = volume.stats()
    volume.unmount()
    stats = volume.stats()
    assert stats["methods"] == mounted["methods"]
    assert stats["dictionaries"]["learned"]["pages"] > 0
    assert stats["dictionaries"]["learned"]["dictionary_bytes"] > 0
    assert stats["stored_bytes"] == sum(stats[f"{part}_bytes"] for part in STORE_PARTS)
    assert stats["stored_bytes"] == pytest.approx(volume.disk_usage(), abs=32 * KIB)
    assert 84 * KIB <= stats["parity_bytes"] < stats["metadata_bytes"]


def test_stats_show_what_only_snapshots_and_open_files_hold(volume):
    for seed, name in enumerate(["kept", "dropped"]):
        put(volume / name, samples.noise(16 * PAGE, seed))
    each = volume.stats("kept")["stored_bytes"]
    volume.snapshot("create", "one")
    volume.snapshot("create", "two")
    (volume / "dropped").unlink()
    put(volume / "open", samples.noise(16 * PAGE, 2))
    with open(volume / "open"):
        (volume / "open").unlink()
        stats = volume.stats()
    assert stats["snapshots"] == 2
    assert stats["data_bytes"] == each
    assert stats["snapshot_bytes"] + stats["unlinked_bytes"] == 2 * each
    assert stats["unlinked_bytes"] >= each
    assert volume.stats(".snapshots/one")["stored_bytes"] == 2 * each
    assert volume.stats(".snapshots")["stored_bytes"] == 2 * each
    volume.remount()
    assert volume.stats()["snapshot_bytes"] == each


def test_stats_rank_directories_with_all_that_is_below_them(volume):
    put(volume / "small/file", samples.noise(PAGE))
    put(volume / "large/inner/file", samples.noise(90 * PAGE, 1))
    for number in range(600):
        put(volume / f"large/{number}", b"x")
    directories = volume.stats()["directories"]
    assert [(row["path"], row["files"]) for row in directories] == [
        ("/large", 601), ("/large/inner", 1), ("/small", 1)]
    large = volume.stats("large")
    assert large["stored_bytes"] == directories[0]["stored_bytes"]
    assert large["directories"] == [directories[1]]
    assert dictfs_json("stats", volume.path, "--top", 1)["directories"] == directories[:1]


class PageText(HTMLParser):
    """The tags of a page, and the text of each treemap cell."""

    def __init__(self, page):
        super().__init__()
        self.tags, self.cells, self.in_cell = [], [], False
        self.feed(page)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.in_cell = dict(attrs).get("class") == "cell"

    def handle_data(self, data):
        if self.in_cell:
            self.cells.append(data)


def render(page, profile):
    need_programs("chromium")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
             "--disable-background-networking", "--disable-component-update",
             "--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={profile}"]
    if os.geteuid() == 0:
        flags.append("--no-sandbox")
    return run("chromium", *flags, "--dump-dom", page.as_uri()).stdout


def test_names_stay_text_in_the_table_the_json_and_the_page(volume, folder):
    for seed, name in enumerate([*AWKWARD_NAMES, "</script><b>bold"]):
        put(volume / name / "file", samples.noise(8 * PAGE, seed))
    table = dictfs("stats", volume.path, "--html", folder / "page.html").stdout
    assert "\x1b" not in table and "line\\x0abreak" in table
    assert "/caf\\xe9" in [row["path"] for row in volume.stats()["directories"]]
    assert not re.search(r"https?:|src=\"|href=", (folder / "page.html").read_text())

    dom = render(folder / "page.html", folder / "profile")
    page = PageText(dom)
    names = {cell.split(" · ")[0] for cell in page.cells}
    assert {*AWKWARD_NAMES[:3], "caf\\xe9", "<", "script><b>bold"} <= names
    assert "img" not in page.tags and page.tags.count("script") == 2
    assert "<td>raw</td>" in dom and "<td>healthy</td>" in dom and "parity=1" in dom


def test_the_headline_of_a_small_mounted_store_is_not_swamped_by_its_reserve(volume):
    put(volume / "file", samples.text(8 * MIB))
    stats = volume.stats()
    assert stats["reserve_bytes"] > stats["data_bytes"] / 2
    ratio = stats["logical_bytes"] / (stats["stored_bytes"] - stats["reserve_bytes"])
    shown = re.search(r"\(([\d.]+)x\)", dictfs("stats", volume.path).stdout)[1]
    assert float(shown) == pytest.approx(ratio, rel=0.2)


def test_inspect_gives_the_place_of_each_stored_page(volume):
    noise = samples.noise(PAGE)
    put(volume / "folder/file", samples.text(PAGE) + bytes(2 * PAGE) + noise + b"tail")
    mounted = dictfs_json("inspect", volume / "folder/file")
    volume.unmount()
    report = dictfs_json("inspect", volume.store, "folder/file")
    assert report == mounted == dictfs_json("inspect", volume.store, "./folder/../folder//file")
    pages = report["pages"]
    assert [(page["index"], page["logical_bytes"]) for page in pages] == [
        (0, PAGE), (3, PAGE), (4, 4)]
    assert report["stored_bytes"] == sum(page["stored_bytes"] for page in pages)
    raw = pages[1]
    record = (volume.store / raw["segment"]).read_bytes()[raw["offset"]:][:raw["stored_bytes"]]
    assert raw["method"] == "raw" and record.endswith(noise)


def test_json_keeps_the_control_codes_of_a_name_from_the_terminal(volume):
    name = "\x9b2J"
    put(volume / name, b"content")
    for command in (["stats"], ["inspect"], ["inspect", "--page", 0]):
        output = dictfs(*command, volume / name, "--json").stdout
        assert output.isascii() and json.loads(output)["path"] == f"/{name}"


def test_inspect_lists_every_page_of_a_long_file(volume):
    put(volume / "file", b"\x01" * (9000 * PAGE))
    pages = dictfs_json("inspect", volume / "file")["pages"]
    assert [page["index"] for page in pages] == list(range(9000))
    assert dictfs("inspect", volume / "file").stdout.count(".seg+") == 9000


def test_inspect_draws_a_map_on_a_terminal(volume):
    put(volume / "file", samples.noise(20 * PAGE) + bytes(3 * PAGE) + b"\x01" * (2 * PAGE))
    plain = on_terminal("inspect", volume / "file", NO_COLOR="1")
    assert "█" * 20 + "···▁▁" in plain and "\x1b" not in plain
    assert "and 6 more" in plain
    assert "\x1b[32m█" in on_terminal("inspect", volume / "file")


def test_inspect_shows_what_each_candidate_makes_of_a_page(volume):
    volume.remount("dictionaries=static+learned")
    put(volume / "data.json", samples.json_lines(MIB) + bytes(PAGE))
    volume.unmount()
    command = ["inspect", volume.store, "data.json", "--page"]
    report = dictfs_json(*command, 7)
    page, candidates = report["page"], report["candidates"]
    assert {candidate["method"] for candidate in candidates} == METHODS
    in_use, = [candidate for candidate in candidates
               if all(candidate[key] == page[key] for key in ("method", "dictionary"))]
    assert in_use["payload_bytes"] == pytest.approx(page["stored_bytes"], rel=0.1)
    assert candidates[0]["payload_bytes"] <= in_use["payload_bytes"]
    assert "in use" in dictfs(*command, 7).stdout
    assert "is a hole" in dictfs(*command, 256).stdout


def test_bad_requests_name_their_cause(volume, folder):
    put(volume / "file", b"content")
    os.mkfifo(folder / "pipe")
    for arguments, status, cause in [
        (["stats", folder], 1, "neither a dictfs store"),
        (["stats", volume.path, "--top", "many"], 2, "whole number"),
        (["stats", volume.path, "--html", folder / "missing/page.html"], 1, "No such file"),
        (["inspect", volume.path], 1, "is a folder"),
        (["inspect", volume.path, "missing"], 1, 'no "/missing"'),
        (["inspect", volume / "file", "--page", 1], 1, "from 0 to 0"),
        (["analyze", folder / "missing"], 1, "No such file"),
        (["analyze", folder / "pipe"], 1, "neither a folder nor"),
        (["analyze", folder, "--sample", "lots"], 2, "takes a size"),
    ]:
        assert cause in dictfs(*arguments, status=status).stderr


@pytest.mark.time_limit(240)
def test_analyze_comes_within_a_tenth_of_a_real_store(folder, new_volume):
    tree = folder / "tree"
    put(tree / "events.json", samples.json_lines(4 * MIB))
    put(tree / "packed.bin", samples.noise(2 * MIB))
    code = samples.source(4 * MIB)
    for number, start in enumerate(range(0, len(code), 7000)):
        put(tree / f"code/{number % 20}/part{number}.c", code[start:start + 7000])
    volume = new_volume()
    run("cp", "-a", tree, volume.path)
    volume.unmount()

    sampled = dictfs_json("analyze", tree, "--sample", "8M")
    assert sampled["sampled"] and sampled["sampled_bytes"] <= 8 * MIB
    assert sampled["logical_bytes"] == volume.stats()["logical_bytes"] == 10 * MIB
    assert sampled["stored_bytes"] == pytest.approx(disk_usage(volume.store), rel=0.1)
    assert sampled["types"]["json"]["logical_bytes"] == pytest.approx(4 * MIB, rel=0.05)
    sizes = [sampled["modes"][mode]["stored_bytes"] for mode in ("max", "default", "fast")]
    assert sizes == sorted(sizes) and sizes[1] < sampled["plain"]["zstd"]["stored_bytes"]


def test_analyze_measures_each_mode_on_data_that_changes_after_the_first_window(folder, new_volume):
    content = b"\x01" * (8 * MIB) + samples.json_lines(5 * MIB)
    put(folder / "file", content)
    modes = dictfs_json("analyze", folder / "file")["modes"]
    assert modes.keys() == {"fast", "default", "max"}
    for mode, forecast in modes.items():
        volume = new_volume(f"mode={mode}")
        put(volume / "file", content)
        volume.unmount()
        assert forecast["stored_bytes"] == pytest.approx(volume.disk_usage(), rel=0.1), mode


def test_analyze_skips_holes_links_and_what_it_cannot_read(folder):
    tree = folder / "tree"
    put(tree / "text", samples.text(10 * PAGE))
    os.link(tree / "text", tree / "link")
    (tree / "loop").symlink_to(tree)
    os.mkfifo(tree / "pipe")
    put(tree / "sparse", samples.noise(PAGE))
    os.truncate(tree / "sparse", 1 << 40)
    put(tree / "secret", b"secret")
    (tree / "secret").chmod(0)
    (tree / "closed").mkdir(mode=0)
    as_user = ["setpriv", "--bounding-set=-all"] if os.geteuid() == 0 else []
    try:
        report = json.loads(run(*as_user, DICTFS, "analyze", tree, "--json").stdout)
        assert "unreadable: 2" in run(*as_user, DICTFS, "analyze", tree).stdout
    finally:
        (tree / "closed").chmod(0o700)
    assert (report["files"], report["unreadable"], report["sampled"]) == (2, 2, False)
    assert report["logical_bytes"] == 10 * PAGE + (1 << 40)
    assert report["types"]["zeros"]["logical_bytes"] == (1 << 40) - PAGE
    assert report["stored_bytes"] < 400 * KIB
