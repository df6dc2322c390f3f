#!/usr/bin/python3
"""Measures a store in a bucket, on a Ceph of its own behind a proxy that delays each request.

The data does not compress, so its bytes are those of the plain transfers that it is set against.
"""

import argparse
import contextlib
import math
import os
import random
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import harness
from support import samples
from support.ceph import BUCKET, Ceph, sealed_environment
from support.host import MIB, PAGE
from support.proxy import Proxy
from support.remote import Remote, sync
from support.volume import Volume

OBJECT_MIB = 16
PARALLEL = 8
RANDOM_READS = 100
NOISE = samples.noise(MIB)


def seconds_for(work):
    start = time.monotonic()
    work()
    return time.monotonic() - start


def distinct_noise(number):
    """A MiB unlike any other. Making new noise would take the cores from what is measured."""
    table = list(range(256))
    random.Random(number).shuffle(table)
    return NOISE.translate(bytes(table))


def plain_transfers(ceph, proxy, mib):
    """The seconds that parallel PUTs, and then GETs, take."""
    client = ceph.new_client(proxy.url)
    data = samples.noise(OBJECT_MIB * MIB)
    names = [f"plain/{number}" for number in range(mib // OBJECT_MIB)]

    def put(name):
        client.put_object(Bucket=BUCKET, Key=name, Body=data)

    def get(name):
        client.get_object(Bucket=BUCKET, Key=name)["Body"].read()

    with ThreadPoolExecutor(PARALLEL) as pool:
        seconds = [seconds_for(lambda: list(pool.map(step, names))) for step in (put, get)]
    for name in names:
        ceph.delete(name)
    return seconds


def measure(ceph, proxy, remote, arguments):
    mib = arguments.mib
    plain_put, plain_get = plain_transfers(ceph, proxy, mib)
    volume = remote.writer("--local-size", arguments.local_size, "--grace", "0")
    peaks = {"folder": 0, "anonymous memory": 0}

    def look():
        with contextlib.suppress(FileNotFoundError):
            size = sum(path.stat().st_blocks * 512 for path in volume.store.iterdir())
            peaks["folder"] = max(peaks["folder"], size)
        peaks["anonymous memory"] = max(peaks["anonymous memory"], volume.status_bytes("RssAnon"))

    def write(places, seed):
        with open(volume / "file", "r+b", buffering=0) as file:
            for place in places:
                os.pwrite(file.fileno(), distinct_noise(place + seed), place * MIB)
                look()
        sync(volume)

    def read():
        with open(volume / "file", "rb", buffering=0) as file:
            while file.read(MIB):
                look()

    def report(name, seconds, plain):
        requests = proxy.take_requests()
        moved = sum(request.sent_bytes + request.reply_bytes for request in requests) / MIB
        print(f"{name}: {mib / seconds:.0f} MiB/s, {plain / seconds:.2f}x of plain transfers;")
        print(f"  {len(requests)} requests, {moved:.0f} MiB moved")
        print(f"  resident at most {volume.status_bytes('VmHWM') / MIB:.0f} MiB")

    (volume / "file").touch()
    proxy.take_requests()
    report("write and sync", seconds_for(lambda: write(range(mib), 0)), plain_put)
    volume.remount()
    report("sequential read", seconds_for(read), plain_get)

    volume.remount()
    generator = random.Random(0)
    offsets = [generator.randrange(mib * MIB // PAGE // 2) * PAGE for _ in range(RANDOM_READS)]
    with open(volume / "file", "rb", buffering=0) as file:
        seconds = seconds_for(lambda: [os.pread(file.fileno(), PAGE, at) for at in offsets])
    gets = sum("range" in request.headers for request in proxy.take_requests())
    print(f"random read: {seconds / RANDOM_READS * 1000:.1f} ms, {gets / RANDOM_READS:.2f} GETs")

    write(generator.choices(range(mib), k=mib // 2), mib)
    # Compaction in the background is over when the bucket stays as it is.
    sizes = None
    while sizes != (sizes := remote.sizes()):
        time.sleep(5)
        look()
        sync(volume)
    print(f"after churn: the bucket is {sum(sizes.values()) / MIB / mib:.2f}x of the live data")
    print(f"  resident at most {volume.status_bytes('VmHWM') / MIB:.0f} MiB")
    for name, peak in peaks.items():
        print(f"{name}: at most {peak / MIB:.0f} MiB")
    volume.fsck()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mib", type=harness.positive(int), default=2048, help="of data (2048)")
    parser.add_argument("--local-size", default="128M", help="of the store's folder (128M)")
    parser.add_argument("--delay-ms", type=float, default=30, help="for each request (30)")
    parser.add_argument("--link-mib", type=harness.positive(float), default=math.inf,
                        help="a second, for all requests together (no limit)")
    parser.add_argument("--work", default="/var/tmp", help="where the store goes (/var/tmp)")
    arguments = parser.parse_args()
    environment = sealed_environment()
    os.environ.clear()
    with contextlib.ExitStack() as stack:
        os.environ.update(environment)
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=arguments.work)))
        ceph = stack.enter_context(contextlib.closing(Ceph(folder / "ceph")))
        proxy = stack.enter_context(contextlib.closing(Proxy(ceph.port)))
        proxy.delay_seconds = arguments.delay_ms / 1000
        proxy.bytes_per_second = arguments.link_mib * MIB
        os.environ.update(ceph.environment, AWS_ENDPOINT_URL=proxy.url)
        volume = Volume(folder / "volume")
        stack.callback(volume.kill)
        (folder / "key").write_text("benchmark")
        remote = Remote(ceph, "store", folder / "key", lambda mount: volume)
        measure(ceph, proxy, remote, arguments)


if __name__ == "__main__":
    main()
