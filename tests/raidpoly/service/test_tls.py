import signal
import ssl
from datetime import datetime

import pytest
import trustme
from cryptography.hazmat.primitives import serialization

from raidpoly.client.client import Client
from raidpoly.service.settings import ServiceSettings, SettingsError
from raidpoly.service.tls import client_context, server_context
from tests.live import wait_for
from tests.rig import ACCESS_KEY, BUCKET, CLUSTER, SECRET_KEY, noise
from tests.services import fetch, issue_certificate, scrape


async def test_every_hop_is_encrypted_and_a_stranger_is_not_trusted(services, tmp_path):
    authority = trustme.CA()
    ours = issue_certificate(tmp_path / "ours", authority)
    theirs = issue_certificate(tmp_path / "theirs", trustme.CA())
    misnamed = issue_certificate(tmp_path / "misnamed", authority, "elsewhere.example.com")
    url = services.coordinator(tmp_path / "catalog", profile="2+1", **ours).url

    def node(name, files, disks=1):
        flags = [f"--{key.replace('_', '-')}={path}" for key, path in files.items()]
        paths = [tmp_path / f"{name}{number}" for number in range(disks)]
        return services.start(
            "raidpoly-node", *paths, "--format", f"--name={name}", f"--coordinator={url}", *flags
        )

    good = node("good", ours, 3)
    stranger = node("stranger", theirs | {"tls_ca": ours["tls_ca"]})
    impostor = node("misnamed", misnamed)
    wary = node("wary", ours | {"tls_ca": theirs["tls_ca"]})
    tls = ssl.create_default_context(cafile=ours["tls_ca"])

    def online():
        return [(s, value) for s, value in scrape(url, tls=tls).items() if "_online" in s and value]

    wait_for(lambda: len(online()) == 4)
    keys = {"access_key": ACCESS_KEY, "secret_key": SECRET_KEY}
    async with Client(url, ca_bundle=ours["tls_ca"], **keys) as client:
        for data in b"small", noise(12 << 20):
            await client.put(BUCKET, "key", data)
            assert await client.get(BUCKET, "key") == data
        assert not (await client.audit()).findings
    wait_for(lambda: "TLS failed: unable to get local issuer" in stranger.log)
    wait_for(lambda: "TLS failed: IP address mismatch" in impostor.log)
    wait_for(lambda: "TLS failed: unable to get local issuer" in wary.log)
    assert all('node="good"' in series for series, _ in online())
    for address in url, good.url:
        assert fetch(f"{address}/_live", tls=tls)[0] == 200
        assert fetch(f"{address}/_live".replace("https", "http"))[0] is None


def test_sighup_brings_in_new_certificates_and_keeps_the_old_if_they_are_bad(services, tmp_path):
    old, new = trustme.CA(), trustme.CA()
    files = issue_certificate(tmp_path, old)
    coordinator = services.coordinator(tmp_path / "catalog", **files)
    flags = [f"--{key.replace('_', '-')}={path}" for key, path in files.items()]
    node = services.start("raidpoly-node", f"--coordinator={coordinator.url}", *flags)
    both = coordinator, node

    def trusting(authority):
        return ssl.create_default_context(cadata=authority.cert_pem.bytes().decode())

    def answers(authority):
        return {fetch(f"{service.url}/_live", tls=trusting(authority))[0] for service in both}

    def hang_up(*expected):
        for service in both:
            before = len(service.log)
            service.process.send_signal(signal.SIGHUP)
            wait_for(lambda s=service, at=before: all(text in s.log[at:] for text in expected))

    assert answers(old) == {200}
    new.issue_cert("127.0.0.1").cert_chain_pems[0].write_to_path(files["tls_certificate"])
    (tmp_path / "authority.pem").unlink()
    hang_up("old tls_certificate stays", "not a certificate and its", "old tls_ca stays")
    expired = new.issue_cert("127.0.0.1", not_after=datetime(2001, 1, 1))
    for setting in "tls_certificate", "tls_key":
        expired.private_key_and_cert_chain_pem.write_to_path(files[setting])
    hang_up("old tls_certificate stays", "to 2001-01-01")
    assert (answers(old), answers(new)) == ({200}, {None})

    issue_certificate(tmp_path, new)
    hang_up("reloaded tls_certificate", "reloaded tls_ca")
    assert (answers(old), answers(new)) == ({None}, {200})
    # Only a new connection shows that the coordinator has taken the new authority.
    assert services.start("raidpoly-node", "--name=new", f"--coordinator={coordinator.url}", *flags)
    series = 'raidpoly_node_online{node="new"}'
    wait_for(lambda: scrape(coordinator.url, tls=trusting(new)).get(series))


def test_a_mistaken_file_is_named(tmp_path):
    files = issue_certificate(tmp_path / "a", trustme.CA())
    other = issue_certificate(tmp_path / "b", trustme.CA())
    key = serialization.load_pem_private_key((tmp_path / "a/key.pem").read_bytes(), None)
    (tmp_path / "locked").write_bytes(
        key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.BestAvailableEncryption(b"password"),
        )
    )
    for change, complaint in [
        ({"tls_key": ""}, "Set tls_key"),
        ({"tls_key": str(tmp_path / "absent")}, "Cannot read tls_key"),
        ({"tls_key": other["tls_key"]}, "not a certificate and its private key"),
        ({"tls_key": str(tmp_path / "locked")}, "tls_key is encrypted"),
        ({"tls_ca": files["tls_key"]}, "tls_ca .* holds no certificate"),
    ]:
        settings = ServiceSettings(**CLUSTER, **files | change)
        with pytest.raises(SettingsError, match=complaint):
            server_context(settings), client_context(settings)
