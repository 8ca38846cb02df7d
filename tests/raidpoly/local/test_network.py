import socket

import pytest
import trustme

from raidpoly.client.addresses import public_endpoint
from raidpoly.client.home import Config, HomeError, Network
from raidpoly.local import network
from tests.services import issue_certificate


def choose(before=None, host=None, tls_certificate=None, tls_key=None, tls_ca=None):
    return network.choose(
        before, host=host, certificate=tls_certificate, key=tls_key, authority=tls_ca
    )


@pytest.fixture
def files(tmp_path):
    return issue_certificate(tmp_path, trustme.CA(), "nas.example.com")


@pytest.mark.parametrize("host", ["", "a b", "127.0.0.1:80", "http://a", "1.2.3", "fe80::1%lo"])
def test_what_is_no_address_is_refused(host):
    with pytest.raises(HomeError, match="is not an address"):
        choose(host=host)


def test_tls_is_kept_until_loopback_is_chosen_again(files):
    secure = choose(host="0.0.0.0", **files)
    assert choose(secure) == secure
    assert choose(secure, "127.0.0.2").certificate == secure.certificate
    assert choose(secure, "127.0.0.1") is choose(secure, "localhost") is choose() is None


def test_files_that_cannot_serve_tls_are_refused(files):
    with pytest.raises(HomeError, match="both"):
        choose(tls_key=files["tls_key"])
    with pytest.raises(HomeError, match=r"--tls-key .* are not a certificate and its private key"):
        choose(**files | {"tls_certificate": files["tls_ca"]})


def test_clients_get_the_certificates_name_and_its_authority(files):
    config = Config(network=choose(host="0.0.0.0", **files))
    assert public_endpoint(config) == "https://nas.example.com:9440"
    assert network.client_variables(config)["AWS_CA_BUNDLE"] == files["tls_ca"]
    assert network.warnings(config) == []


def test_a_port_that_other_machines_know_does_not_move():
    with socket.create_server(("127.0.0.2", network.spare_port())) as rival:
        config = Config(network=Network("127.0.0.2"), port=rival.getsockname()[1])
        with pytest.raises(HomeError, match="is in use"):
            network.settle_ports(config, None)
