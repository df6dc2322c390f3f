"""One prefix of the tests' bucket, and the stores that use it."""

from support.ceph import BUCKET
from support.program import dictfs, dictfs_json

# For a writer that is to make a manifest, or look for a rival, only when the test asks.
NO_TIMER = ("--max-lag", "1h")


class Remote:
    def __init__(self, ceph, prefix, key_file, new_volume):
        self.ceph = ceph
        self.prefix = prefix + "/"
        self.url = f"s3://{BUCKET}/{prefix}"
        self.key_file = key_file
        self.new_volume = new_volume

    def attach(self, store, *options, **settings):
        words = ("attach", store, self.url, "--key-file", self.key_file)
        return dictfs("remote", *words, *options, **settings)

    def open(self, store, *options, **settings):
        words = ("open", self.url, store, "--key-file", self.key_file)
        return dictfs("remote", *words, *options, **settings)

    def writer(self, *options):
        """A new store, attached and mounted."""
        volume = self.new_volume(mount=False)
        self.attach(volume.store, *options)
        return volume.mount()

    def successor(self, *options):
        """A store made from the bucket, mounted."""
        volume = self.new_volume(mount=False)
        self.open(volume.store, *options)
        return volume.mount()

    def reader(self):
        return self.successor("--read-only")

    def sizes(self, folder=""):
        return self.ceph.sizes(self.prefix + folder)

    def empty(self):
        for name in self.sizes():
            self.ceph.delete(name)

    def largest_object(self):
        sizes = self.sizes()
        return max(sizes, key=sizes.get)


def sync(volume, **settings):
    return dictfs("remote", "sync", volume.target, **settings)


def status(volume):
    return dictfs_json("status", volume.target, status=None)
