"""Endpoints, credentials and key files, right and wrong."""

import contextlib
import email.utils
import ssl
import time

from support.needs import need_programs
from support.program import dictfs, run
from support.proxy import Proxy, error


def test_each_mistake_gets_its_cause_and_leaves_no_store(remote, proxy, folder, monkeypatch):
    store = folder / "store"

    def refusal(**environment):
        with monkeypatch.context() as changed:
            for name, value in environment.items():
                changed.setenv(name, value)
            message = remote.attach(store, status=1).stderr
        assert not store.exists() and remote.ceph.secret not in message
        return message

    assert "no S3 endpoint is configured" in refusal(AWS_ENDPOINT_URL="")
    assert "not of the form https://" in refusal(AWS_ENDPOINT_URL=proxy.url.removeprefix("http://"))
    assert "no credentials" in refusal(AWS_ACCESS_KEY_ID="", AWS_SECRET_ACCESS_KEY="")
    assert not proxy.take_requests()
    assert "secret key in the credentials is wrong" in refusal(AWS_SECRET_ACCESS_KEY="wrong")
    assert "does not know the access key" in refusal(AWS_ACCESS_KEY_ID="nobody")

    later = email.utils.formatdate(time.time() + 3600, usegmt=True)
    proxy.rule = lambda request, forward: error(403, "RequestTimeTooSkewed", date=later)
    assert "clock is 60 minutes behind" in refusal()

    def ignore_conditions(request, forward):
        reply = forward(request)
        reply.status = 200 if reply.status == 412 else reply.status
        return reply

    proxy.rule = ignore_conditions
    assert "ignores conditional PUT" in refusal()
    assert not remote.sizes()
    proxy.pass_all()

    assert "no dictfs store" in remote.open(store, status=1).stderr
    remote.ceph.put(remote.prefix + "holiday.jpg", b"a photo")
    assert "holiday.jpg" in refusal()
    assert "holiday.jpg" in remote.open(store, status=1).stderr
    remote.ceph.delete(remote.prefix + "holiday.jpg")
    remote.attach(folder / "first")
    assert "holds a dictfs store already" in refusal()
    assert "dictfs remote sync" in remote.open(store, status=1).stderr
    assert "is not empty" in remote.open(folder / "first", status=1).stderr
    remote.url = "s3://absent/prefix"
    assert 'no bucket "absent"' in refusal()
    assert "attached to s3://test/" in remote.attach(folder / "first", status=1).stderr
    remote.key_file.write_text("\n")
    assert "is empty" in refusal()
    for option in (("--local-size", "lots"), ("--max-lag", "0"), ("--grace", "1.5h")):
        assert option[0] in remote.attach(store, *option, status=2).stderr


def test_files_are_read_however_they_were_saved(remote, proxy, folder, monkeypatch):
    remote.attach(folder / "store")
    for name in remote.ceph.environment:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_PROFILE", "work")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(folder / "config"))
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(folder / "credentials"))
    dictfs("remote", "sync", folder / "store", status=1)
    texts = {
        "key": remote.key_file.read_text().rstrip("\n"),
        "config": f"[profile work]\nendpoint_url={proxy.url}/\ns3 =\n  addressing_style = path",
        "credentials": "[default]\naws_access_key_id = other\n# for dictfs\n[work]\n"
        f"AWS_ACCESS_KEY_ID = tester ; mine\naws_secret_access_key = {remote.ceph.secret}",
    }
    for encoding, end in (("utf-8", ""), ("utf-8-sig", "\n"), ("utf-16", " \n\n")):
        for name, text in texts.items():
            (folder / name).write_text(text + end, encoding, newline="\r\n" if end else "\n")
        dictfs("remote", "sync", folder / "store")
        remote.open(folder / encoding, "--read-only")


def test_the_server_may_be_set_in_either_file(remote, proxy, folder, monkeypatch):
    (folder / "config").write_text(f"[default]\nendpoint_url = {proxy.url}\nregion = other\n")
    (folder / "credentials").write_text("[default]\nregion = eu-west-1\n")
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    monkeypatch.delenv("AWS_REGION")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(folder / "config"))
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(folder / "credentials"))
    remote.attach(folder / "store")
    assert "/eu-west-1/s3/" in proxy.take_requests()[0].headers["authorization"]


def test_the_bucket_may_be_named_in_the_host(remote, proxy, folder, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://localhost:{proxy.server_port}")
    monkeypatch.setenv("DICTFS_S3_ADDRESSING", "virtual")
    remote.attach(folder / "store")
    monkeypatch.delenv("DICTFS_S3_ADDRESSING")
    dictfs("remote", "sync", folder / "store")
    hosts = {request.headers["host"] for request in proxy.take_requests()}
    assert hosts == {f"test.localhost:{proxy.server_port}"} and remote.sizes("objects/")


def test_a_certificate_is_trusted_only_when_it_is_named(remote, folder, monkeypatch):
    need_programs("openssl")
    certificate, key = folder / "certificate.pem", folder / "key.pem"
    run(
        *"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes".split(),
        *("-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1"),
        *("-keyout", key, "-out", certificate),
    )
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate, key)
    with contextlib.closing(Proxy(remote.ceph.port, tls)) as secure:
        monkeypatch.setenv("AWS_ENDPOINT_URL", secure.url)
        assert "certificate" in remote.attach(folder / "store", status=1).stderr
        monkeypatch.setenv("AWS_CA_BUNDLE", str(certificate))
        monkeypatch.setenv("AWS_ENDPOINT_URL", secure.url.replace("127.0.0.1", "localhost"))
        assert "certificate" in remote.attach(folder / "store", status=1).stderr
        assert not secure.requests
        monkeypatch.setenv("AWS_ENDPOINT_URL", secure.url)
        remote.attach(folder / "store")
