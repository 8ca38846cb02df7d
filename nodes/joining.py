"""Turns a join token into settings, and finds the address at which a node can be reached."""

import ipaddress
import socket
import ssl
from collections.abc import Mapping
from urllib.parse import urlsplit

from nodes.settings import PREFIX, Settings
from raidpoly.protocol.join_token import JoinToken
from raidpoly.service.settings import SettingsError, load_settings, load_values
from raidpoly.service.tls import client_context


def load_node_settings(flags: Mapping[str, object]) -> Settings:
    """With a token, the node listens by default on the address that faces the coordinator."""
    given = load_values(Settings, PREFIX, flags)
    if not given.get("join"):
        return load_settings(Settings, PREFIX, flags)
    token = JoinToken.decode(given["join"])
    if given.get("cluster_id", token.cluster_id) != token.cluster_id:
        raise SettingsError(
            f"The token is for cluster {token.cluster_id}, and cluster_id says "
            f"{given['cluster_id']}. Leave one of them out."
        )
    if token.node and given.setdefault("name", token.node) != token.node:
        raise SettingsError(
            f"The token is for node {token.node} alone, and this one is named {given['name']}. "
            f"Leave the name out, or run: raidpoly node add {given['name']}"
        )
    given |= {"cluster_id": token.cluster_id, "cluster_secret": token.cluster_secret}
    given["coordinators"] = given.get("coordinators") or token.coordinators
    given["host"] = given.get("host") or _address_towards(given["coordinators"])
    return Settings(**given)


def coordinator_trust(settings: Settings) -> ssl.SSLContext | None:
    authority = JoinToken.decode(settings.join).authority if settings.join else ""
    if settings.tls_ca or not authority:
        return client_context(settings)
    try:
        context = ssl.create_default_context(cadata=authority)
    except (ssl.SSLError, TypeError):
        raise SettingsError("The token's authority is no certificate. Set tls_ca.") from None
    # The token may hold the coordinator's own certificate, and not the root above it.
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    return context


def advertised_url(settings: Settings, listening_url: str) -> str:
    """Nobody can connect to a wildcard address, so a real one stands in for it. Blocks."""
    if settings.advertise or not settings.coordinators or not _is_wildcard(settings.host):
        return settings.advertise or listening_url
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    host, parts = _address_towards(settings.coordinators, family), urlsplit(listening_url)
    return f"{parts.scheme}://{f'[{host}]' if ':' in host else host}:{parts.port}"


def _is_wildcard(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_unspecified
    except ValueError:
        return False


def _address_towards(coordinators: list[str], family: int = socket.AF_UNSPEC) -> str:
    """This machine's address on the route to a coordinator. Finding it sends that one nothing."""
    reason: object = ""
    for url in coordinators:
        try:
            parts = urlsplit(url)
            found = socket.getaddrinfo(parts.hostname, parts.port or 80, family, socket.SOCK_DGRAM)
            # A name with addresses of both kinds is more often served on IPv4.
            kind, _, _, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
            with socket.socket(kind, socket.SOCK_DGRAM) as probe:
                probe.connect(address)
                return str(probe.getsockname()[0])
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", None) or error
    raise SettingsError(
        f"There is no route to {', '.join(coordinators)} ({reason}). Check the network, "
        "or give this machine's address with --host."
    )
