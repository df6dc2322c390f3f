"""The store of test_fixtures.py, as the first release of format 2 uploaded it.

If this test fails, mend the program and leave the fixture as it is.
"""

from support.released import FIXTURES, assert_holds

BUCKET_OBJECTS = FIXTURES / "format-2-bucket"


def test_the_bucket_opens_whole_and_takes_a_new_writer(remote):
    remote.key_file.write_text("format 2\n")
    for path in BUCKET_OBJECTS.rglob("*"):
        if path.is_file():
            remote.ceph.put(f"{remote.prefix}{path.relative_to(BUCKET_OBJECTS)}", path.read_bytes())
    volume = remote.successor()
    assert_holds(volume)
    (volume / "public/new").write_text("later")
    volume.fsck()
    assert (remote.reader() / "public/new").read_text() == "later"
