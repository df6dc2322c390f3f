"""Fixtures for the tests of remote stores. All requests go through the proxy to one Ceph."""

import contextlib
import importlib.util
import os
import tempfile
import uuid
from unittest import mock

import pytest
from support.ceph import PROGRAMS, Ceph, sealed_environment
from support.needs import need, need_programs
from support.proxy import Proxy
from support.remote import Remote


@pytest.fixture(scope="package")
def ceph():
    need_programs(*PROGRAMS)
    need(importlib.util.find_spec("boto3"), "python3-boto3")
    with (
        tempfile.TemporaryDirectory(prefix="dictfs-ceph-") as folder,
        mock.patch.dict(os.environ, sealed_environment(), clear=True),
        # So short a page makes most listings take several.
        contextlib.closing(Ceph(folder, listing_page=7)) as server,
    ):
        yield server


@pytest.fixture
def proxy(ceph, monkeypatch):
    with contextlib.closing(Proxy(ceph.port)) as server:
        for name, value in (ceph.environment | {"AWS_ENDPOINT_URL": server.url}).items():
            monkeypatch.setenv(name, value)
        # A busy machine must not pass for an outage. Tests of outages set their own.
        monkeypatch.setenv("DICTFS_S3_TIMEOUT", "100")
        yield server


@pytest.fixture
def remote(ceph, proxy, folder, new_volume):
    (folder / "key").write_text("correct hörse battery\n")
    # These characters are the ones that signatures get wrong.
    return Remote(ceph, f"{uuid.uuid4().hex}/a b+c=d&é%41~*", folder / "key", new_volume)
