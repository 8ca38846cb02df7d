"""The address at which other machines reach a local cluster."""

import contextlib
import errno
import ipaddress
import socket
from pathlib import Path
from typing import TYPE_CHECKING

from raidpoly.client.home import HOST, Config

if TYPE_CHECKING:
    from cryptography import x509


def public_endpoint(config: Config) -> str:
    """With TLS, under a name that the certificate is good for, if it has one."""
    if not (network := config.network):
        return config.endpoint
    hosts = hosts_served(network.host)
    if certificate := network.certificate_path:
        names = certified_names(certificate)
        others = [n for n in names if _address(n) is None and "*" not in n and n != "localhost"]
        hosts = [host for host in hosts if is_certified(host, names)] + others + hosts
    host = min(hosts, key=is_loopback) if not is_loopback(network.host) else hosts[0]
    return f"{network.scheme}://{f'[{host}]' if ':' in host else host}:{config.port}"


def hosts_served(host: str) -> list[str]:
    """For a wildcard, this machine's addresses of that family, the likeliest first."""
    if (wildcard := _address(host)) is None or not wildcard.is_unspecified:
        return [host]
    import ifaddr

    routed = _interfaces_with_a_default_route()
    adapters = sorted(ifaddr.get_adapters(), key=lambda adapter: adapter.name not in routed)
    texts = (ip.ip if isinstance(ip.ip, str) else ip.ip[0] for a in adapters for ip in a.ips)
    own = [a for a in map(ipaddress.ip_address, texts) if a.version == wildcard.version]
    outer = [str(address) for address in own if not (address.is_loopback or address.is_link_local)]
    return [*outer, HOST if wildcard.version == 4 else "::1"]


def is_loopback(host: str) -> bool:
    return host == "localhost" or ((address := _address(host)) is not None and address.is_loopback)


def resolve(host: str) -> list[str]:
    try:
        return [str(entry[4][0]) for entry in socket.getaddrinfo(host, 0, type=socket.SOCK_STREAM)]
    except (OSError, UnicodeError):
        return []


def is_here(host: str) -> bool:
    """Whether this machine has that address, or all the addresses of that name, at the moment."""
    found = resolve(host)
    return bool(found) and not any(bind_error(one, 0) == errno.EADDRNOTAVAIL for one in found)


def absence_warnings(config: Config) -> list[str]:
    if not config.network or is_here(config.network.host):
        return []
    return [
        f"This machine does not have the address {config.network.host} now, so other machines "
        "cannot reach the cluster until it does. If it has changed, stop the cluster and run: "
        "raidpoly up --detach --host ADDRESS"
    ]


def bind_error(address: str, port: int) -> int | None:
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    try:
        socket.create_server((address, port), family=family).close()
    except OSError as error:
        return errno.EADDRNOTAVAIL if error.errno == errno.EAFNOSUPPORT else error.errno
    return None


def read_certificate(path: Path) -> "x509.Certificate | None":
    """The first in the file."""
    from cryptography import x509

    with contextlib.suppress(OSError, ValueError):
        return x509.load_pem_x509_certificates(path.read_bytes())[0]
    return None


def certified_names(path: Path) -> list[str]:
    from cryptography import x509

    if (certificate := read_certificate(path)) is None:
        return []
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except (x509.ExtensionNotFound, ValueError):
        common = certificate.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)
        texts = [str(name.value).lower() for name in common]
        return [text for text in texts if _address(text) is None and " " not in text]
    domains = [name.lower() for name in names.get_values_for_type(x509.DNSName)]
    return [*domains, *map(str, names.get_values_for_type(x509.IPAddress))]


def is_certified(host: str, names: list[str]) -> bool:
    return host in names or (_address(host) is None and f"*.{host.partition('.')[2]}" in names)


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def _interfaces_with_a_default_route() -> set[str]:
    with contextlib.suppress(OSError):
        rows = map(str.split, Path("/proc/net/route").read_text(errors="replace").splitlines())
        return {row[0] for row in rows if row[1] == "00000000"}
    return set()
