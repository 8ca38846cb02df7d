"""How a local cluster serves the network.

Its own commands and nodes always use plain HTTP on 127.0.0.1, so that they depend neither on the
network's address being up nor on the names in a certificate.
"""

import contextlib
import errno
import ipaddress
import random
import re
import ssl
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import urlsplit

from raidpoly.client import addresses
from raidpoly.client.home import HOST, Config, Home, HomeError, Network, path_name
from raidpoly.service import tls
from raidpoly.service.settings import SettingsError

# Below the ports that the kernel gives to nodes and to outgoing connections.
SPARE_PORTS = range(19440, 32000)
_NAME = re.compile(r"(?=.{1,253}\Z)([a-z0-9_-]{1,63}\.)*[a-z][a-z0-9_-]{0,62}")


def choose(
    before: Network | None,
    *,
    host: str | None,
    certificate: Path | None,
    key: Path | None,
    authority: Path | None,
) -> Network | None:
    """What is not given stays as it was, except that a bare 127.0.0.1 forgets everything."""
    before = before or Network(HOST)
    if host is not None:
        host = _parse_host(host)
        if host == HOST and not certificate:
            before = Network(HOST)
        elif host != before.host and not addresses.is_here(host):
            raise HomeError(
                f"{host} is not an address of this machine. "
                "Give one that is, or 0.0.0.0 for all of them."
            )
    chosen = Network(
        host=host or before.host,
        certificate=path_name(certificate) or before.certificate,
        key=path_name(key) or before.key,
        authority=path_name(authority) or ("" if certificate else before.authority),
    )
    if bool(chosen.certificate) != bool(chosen.key) or (authority and not chosen.key):
        raise HomeError("TLS needs both --tls-certificate and --tls-key.")
    _require_usable_files(chosen)
    return None if chosen == Network(HOST) else chosen


@contextlib.contextmanager
def offered(home: Home, network: Network | None) -> Iterator[None]:
    """It stays if the block ends."""
    with home.editing() as config:
        before, config.network = (config.network, config.port, config.local_port), network
    try:
        yield
    except BaseException:
        if before[0] != network:
            with home.editing() as config:
                config.network, config.port, config.local_port = before
        raise


def settle_ports(config: Config, wanted: int | None) -> None:
    """Other machines know the port of a cluster that serves them, so that one never moves."""
    if not wanted and not config.network and not is_free(config, config.port):
        wanted = spare_port()
    config.port = wanted or config.port
    if not is_free(config, config.port):
        raise HomeError(f"Port {config.port} is in use or not allowed. Choose another --port.")
    if not config.network or not {HOST, "0.0.0.0"} & {*addresses.resolve(config.network.host)}:
        config.local_port = 0
    elif config.local_port in (0, config.port) or addresses.bind_error(HOST, config.local_port):
        config.local_port = spare_port(besides=config.port)


def is_free(config: Config, port: int) -> bool:
    outer = addresses.resolve(config.network.host) if config.network else []
    errors = {addresses.bind_error(address, port) for address in outer}
    return not addresses.bind_error(HOST, port) and errors <= {None, errno.EADDRNOTAVAIL}


def spare_port(besides: int = 0) -> int:
    for port in random.SystemRandom().sample(SPARE_PORTS, 100):
        if port != besides and not addresses.bind_error(HOST, port):
            return port
    raise HomeError(f"Cannot listen on {HOST}. Check that the loopback interface is up.")


def coordinator_variables(config: Config) -> dict[str, str]:
    if not (network := config.network):
        return {}
    return {
        "RAIDPOLY_HOST": network.host,
        "RAIDPOLY_LOCAL_PORT": str(config.local_port or config.port),
        "RAIDPOLY_TLS_CERTIFICATE": str(network.certificate_path or ""),
        "RAIDPOLY_TLS_KEY": str(network.key_path or ""),
        "RAIDPOLY_TLS_CA": str(network.authority_path or ""),
    }


def client_variables(config: Config) -> dict[str, str]:
    """For S3 tools: the network's address if that can work, and otherwise this machine's own."""
    network, endpoint = config.network, addresses.public_endpoint(config)
    is_usable = not addresses.absence_warnings(config) and _is_named(network, endpoint)
    if not is_usable or lacks_authority(network):
        return {"AWS_ENDPOINT_URL": config.endpoint}
    trusted = trust_file(network)
    return {"AWS_ENDPOINT_URL": endpoint} | ({"AWS_CA_BUNDLE": str(trusted)} if trusted else {})


def trust_file(network: Network | None) -> Path | None:
    """What a client must trust to accept the certificate. None if the system's authorities do."""
    if not network or not network.certificate:
        return None
    if network.authority or _handshake_problem(network, None):
        return network.authority_path or network.certificate_path
    return None


def lacks_authority(network: Network | None) -> bool:
    """Whether that file leads to no root. Nodes make do with it, but most S3 tools do not."""
    trusted = trust_file(network)
    return bool(network and trusted and _handshake_problem(network, trusted))


def warnings(config: Config) -> list[str]:
    if not (network := config.network):
        return []
    endpoint = addresses.public_endpoint(config)
    host, found = urlsplit(endpoint).hostname or "", addresses.absence_warnings(config)
    listening = addresses.resolve(network.host) or [network.host]
    is_private = all(map(addresses.is_loopback, listening))
    if not addresses.is_loopback(network.host) and (is_private or addresses.is_loopback(host)):
        found.append(
            f"Only this machine can reach {endpoint}. Check the network, or give another --host."
        )
    if not (certificate := network.certificate_path):
        return found + [
            f"The cluster serves {network.host} without TLS, so anyone on the network can read and "
            "alter what travels. Give --tls-certificate and --tls-key, unless you trust them all."
        ] * (not is_private)
    if not _is_named(network, endpoint):
        found.append(f"{certificate} does not name {host}, so other machines will refuse it.")
    try:
        tls.require_in_date(str(certificate))
    except SettingsError as error:
        return [*found, str(error)]
    return found + [
        f"The authority that issued {certificate} is not known. Give its certificate with "
        "--tls-ca. Until then, a join token lasts only as long as this certificate, and "
        f"`raidpoly env` prints {config.endpoint}."
    ] * lacks_authority(network)


def _is_named(network: Network | None, endpoint: str) -> bool:
    if not network or not (certificate := network.certificate_path):
        return True
    host = urlsplit(endpoint).hostname or ""
    return addresses.is_certified(host, addresses.certified_names(certificate))


def _parse_host(text: str) -> str:
    host = text.strip().lower().removesuffix(".")
    with contextlib.suppress(ValueError):
        address = ipaddress.ip_address(host.removeprefix("[").removesuffix("]"))
        if "%" not in host and not address.is_multicast:
            return str(address)
    if not _NAME.fullmatch(host):
        raise HomeError(
            f"{text[:80]!r} is not an address. Give --host one like 192.168.1.5, 0.0.0.0 or :: or "
            "a host's name, and give the port with --port."
        )
    return HOST if host == "localhost" else host


def _require_usable_files(network: Network) -> None:
    try:
        if network.certificate:
            tls.load_certificate(str(network.certificate_path), str(network.key_path))
        if network.authority:
            tls.load_authorities(str(network.authority_path))
    except SettingsError as error:
        message = re.sub(r"\btls_(certificate|key|ca)\b(?=[ ,])", r"--tls-\1", str(error))
        raise HomeError(message) from None


def _handshake_problem(network: Network, trusted: Path | None) -> ssl.SSLError | None:
    """Has OpenSSL judge the chain, by a handshake in memory. Names are left out of it."""
    client = ssl.create_default_context(cafile=trusted)
    client.check_hostname = False
    client.verify_flags &= ~(ssl.VERIFY_X509_PARTIAL_CHAIN | ssl.VERIFY_X509_STRICT)
    server = tls.load_certificate(str(network.certificate_path), str(network.key_path))
    there, back = ssl.MemoryBIO(), ssl.MemoryBIO()
    ends = client.wrap_bio(back, there), server.wrap_bio(there, back, server_side=True)
    try:
        for end in ends * 3:
            with contextlib.suppress(ssl.SSLWantReadError):
                end.do_handshake()
    except ssl.SSLError as error:
        return error
    return None
