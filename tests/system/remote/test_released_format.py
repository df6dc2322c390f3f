"""tests/fixtures/format-2 is as its release wrote it. If this test fails, mend the program."""

from support.released import FORMAT_2, assert_shows


def test_the_bucket_opens_whole(remote):
    remote.key_file = FORMAT_2 / "key"
    for path in (FORMAT_2 / "bucket").rglob("*"):
        if path.is_file():
            name = path.relative_to(FORMAT_2 / "bucket")
            remote.ceph.put(f"{remote.prefix}{name}", path.read_bytes())
    volume = remote.successor()
    assert_shows(volume.path, "second")
    assert_shows(volume / ".snapshots/first", "first")
    volume.fsck()
