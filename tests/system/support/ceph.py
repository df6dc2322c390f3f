"""A throwaway Ceph object gateway, which is a real S3 server, on loopback and in memory.

Needs the packages radosgw, ceph-mon, ceph-osd and python3-boto3, and no root.
"""

import os
import secrets
import socket
import subprocess
import uuid
from pathlib import Path

from support.host import wait_until
from support.program import run

PROGRAMS = ("ceph", "ceph-mon", "ceph-osd", "monmaptool", "radosgw", "radosgw-admin")
BUCKET = "test"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def is_listening(port):
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0


def sealed_environment():
    """Settings under which no S3 client finds the user's own files, servers or proxies."""
    names = ("AWS_", "DICTFS_S3_")
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(names) and not name.lower().endswith("_proxy")
    }
    files = {"AWS_CONFIG_FILE": os.devnull, "AWS_SHARED_CREDENTIALS_FILE": os.devnull}
    return kept | files | {"AWS_EC2_METADATA_DISABLED": "true"}


class Ceph:
    """Has the bucket BUCKET. `environment` holds its address and credentials."""

    def __init__(self, folder, listing_page=1000):
        self.folder = Path(folder)
        self.port = free_port()
        self.secret = secrets.token_hex(20)
        self.environment = {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{self.port}",
            "AWS_REGION": "us-east-1",
            "AWS_ACCESS_KEY_ID": "tester",
            "AWS_SECRET_ACCESS_KEY": self.secret,
        }
        self._id = uuid.uuid4()
        self._monitor = f"[v2:127.0.0.1:{free_port()}]"
        self._processes = []
        try:
            self._configure(listing_page)
            self._start()
        except BaseException:
            self.close()
            raise

    def _configure(self, listing_page):
        settings = {
            "fsid": self._id,
            "mon host": self._monitor,
            "public addr": "127.0.0.1",
            "cluster addr": "127.0.0.1",
            "ms bind msgr1": "false",
            "ms mon client mode": "crc",
            "auth cluster required": "none",
            "auth service required": "none",
            "auth client required": "none",
            "run dir": self.folder,
            "crash dir": self.folder,
            "admin socket": "",
            "log file": self.folder / "$name.log",
            "mon cluster log file": self.folder / "cluster.log",
            "mon data": self.folder / "mon",
            "mon data avail crit": 0,
            "paxos propose interval": 0.02,
            "paxos min wait": 0.01,
            "osd data": self.folder / "osd",
            "osd objectstore": "memstore",
            "memstore device bytes": 16 << 30,
            "osd pool default size": 1,
            "osd pool default pg num": 1,
            "osd crush chooseleaf type": 0,
            "osd class update on start": "false",
            "rgw data": self.folder,
            "rgw frontends": f"beast endpoint=127.0.0.1:{self.port} tcp_nodelay=1",
            "rgw thread pool size": 16,
            "rgw dns name": "localhost",
            "rgw max listing results": listing_page,
            "rgw override bucket index max shards": 1,
        }
        for name in ("mon", "osd"):
            (self.folder / name).mkdir(parents=True)
        lines = [f"{name} = {value}\n" for name, value in settings.items()]
        (self.folder / "ceph.conf").write_text("[global]\n" + "".join(lines))

    def _command(self, program, *arguments):
        return [program, "--conf", self.folder / "ceph.conf", *arguments]

    def _run(self, *words):
        run(*self._command(*words), timeout=180)

    def _serve(self, *words):
        with open(self.folder / "output.log", "ab") as log:
            self._processes.append(
                subprocess.Popen(
                    self._command(*words, "-f"), stdin=subprocess.DEVNULL, stdout=log, stderr=log
                )
            )

    def _start(self):
        monitors = self.folder / "monmap"
        only_one = ("--addv", "a", self._monitor)
        self._run("monmaptool", "--create", "--fsid", self._id, *only_one, monitors)
        self._run("ceph-mon", "-i", "a", "--mkfs", "--monmap", monitors)
        self._serve("ceph-mon", "-i", "a")
        self._run("ceph", "osd", "create")
        self._run("ceph-osd", "-i", "0", "--mkfs")
        self._serve("ceph-osd", "-i", "0")
        keys = ("--access-key=tester", f"--secret={self.secret}")
        self._run("radosgw-admin", "user", "create", "--uid=tester", "--display-name=Tester", *keys)
        self._serve("radosgw", "-n", "client.admin")
        wait_until(lambda: is_listening(self.port), "radosgw", 120)
        self.client = self.new_client(self.environment["AWS_ENDPOINT_URL"])
        self.client.create_bucket(Bucket=BUCKET)

    def new_client(self, endpoint):
        import boto3
        from botocore.config import Config

        return boto3.session.Session().client(
            "s3",
            endpoint_url=endpoint,
            region_name="us-east-1",
            aws_access_key_id="tester",
            aws_secret_access_key=self.secret,
            config=Config(proxies={}, s3={"addressing_style": "path"}),
        )

    def sizes(self, prefix):
        """Maps the name of each object under `prefix` to its size."""
        pages = self.client.get_paginator("list_objects_v2").paginate(Bucket=BUCKET, Prefix=prefix)
        return {one["Key"]: one["Size"] for page in pages for one in page.get("Contents", [])}

    def get(self, name):
        return self.client.get_object(Bucket=BUCKET, Key=name)["Body"].read()

    def put(self, name, data):
        self.client.put_object(Bucket=BUCKET, Key=name, Body=data)

    def delete(self, name):
        self.client.delete_object(Bucket=BUCKET, Key=name)

    def close(self):
        for process in reversed(self._processes):
            process.kill()
            process.wait()
