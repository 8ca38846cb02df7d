"""Finds the coordinator to talk to, and the keys to sign with."""

import os
import re
import ssl
from dataclasses import dataclass, replace
from urllib.parse import urlsplit

from raidpoly.client import addresses
from raidpoly.client.errors import UnreachableError
from raidpoly.client.home import HOST, Home
from raidpoly.client.restarts import describe_death
from raidpoly.client.running import COORDINATOR, WATCHDOG, RunningProcesses
from raidpoly.errors import RaidpolyError
from raidpoly.protocol.signing import Credentials


class EndpointError(RaidpolyError, ValueError):
    """An endpoint, key or certificate file that cannot be used."""


@dataclass(frozen=True)
class Connection:
    endpoint: str
    """Scheme, host and port, with no slash at the end."""
    credentials: Credentials
    ca_bundle: str | None = None
    home: Home | None = None
    """Set when the endpoint is this home's local cluster."""

    @property
    def public_endpoint(self) -> str:
        """For links and tokens, which other machines use."""
        return addresses.public_endpoint(self.home.load()) if self.home else self.endpoint

    def tls_context(self) -> ssl.SSLContext | None:
        if not self.endpoint.startswith("https:"):
            return None
        try:
            return ssl.create_default_context(cafile=self.ca_bundle)
        except OSError as error:
            raise EndpointError(
                f"Cannot load certificates from {self.ca_bundle}: {error.strerror}. "
                "Set AWS_CA_BUNDLE to a PEM file."
            ) from None

    def unreachable(self, cause: BaseException) -> UnreachableError:
        advice = "Check the endpoint, or start a local cluster with: raidpoly up"
        if self.home:
            advice = f"Start it with `raidpoly up`, or see {self.home.log_directory}"
        elif isinstance(cause, ssl.SSLCertVerificationError):
            advice = "To trust a private authority, set AWS_CA_BUNDLE to its certificate."
        reason = str(cause) or "no answer in time"
        return UnreachableError(f"Cannot reach the cluster at {self.endpoint} ({reason}). {advice}")


def local_connection(home: Home) -> Connection:
    """The home's endpoint and keys, whether or not it is running."""
    config = home.load()
    return Connection(config.endpoint, Credentials(config.access_key, config.secret_key), home=home)


def discover(
    endpoint: str | None = None,
    access_key: str | None = None,
    secret_key: str | None = None,
    ca_bundle: str | None = None,
) -> Connection:
    """The endpoint given, else the one in AWS_ENDPOINT_URL, else the local cluster.

    Keys never stray: the home's go only to the home's cluster, and those in AWS_* variables only to
    an endpoint that the user named. There is no default endpoint on the internet.
    """
    environ = os.environ
    endpoint = endpoint or environ.get("AWS_ENDPOINT_URL_S3") or environ.get("AWS_ENDPOINT_URL")
    given = _credentials(access_key, secret_key)
    home = Home()
    if not endpoint:
        local = _running(home)
        return replace(local, credentials=given or local.credentials)
    endpoint = _normalize(endpoint)
    given = given or _credentials(
        environ.get("AWS_ACCESS_KEY_ID"), environ.get("AWS_SECRET_ACCESS_KEY")
    )
    if _serves(home, endpoint):
        local = local_connection(home)
        return replace(local, credentials=given or local.credentials)
    if not (given := given or _profile_credentials()):
        raise EndpointError(
            f"There are no keys for {endpoint}. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
        )
    return Connection(endpoint, given, ca_bundle or environ.get("AWS_CA_BUNDLE") or None)


def is_endpoint_of(home: Home, endpoint: str) -> bool:
    config, parts = home.load(), urlsplit(endpoint)
    if config.endpoint == endpoint.replace("//localhost:", f"//{HOST}:"):
        return True
    if not (network := config.network) or (parts.scheme, parts.port) != (
        network.scheme,
        config.port,
    ):
        return False
    is_served = parts.hostname in addresses.hosts_served(network.host)
    return is_served or endpoint == addresses.public_endpoint(config)


def _running(home: Home) -> Connection:
    # A stopped cluster's port may belong to any program by now.
    if not (processes := RunningProcesses(home)).pid(COORDINATOR):
        if processes.has_died(COORDINATOR) and processes.pid(WATCHDOG):
            raise UnreachableError(describe_death(home, COORDINATOR))
        raise UnreachableError(
            f"No cluster is running in {home.path}. Start one with `raidpoly up`, "
            "or reach a remote one with --endpoint or AWS_ENDPOINT_URL."
        )
    return local_connection(home)


def _serves(home: Home, endpoint: str) -> bool:
    try:
        return bool(_running(home)) and is_endpoint_of(home, endpoint)
    except (RaidpolyError, OSError):
        return False


def _normalize(endpoint: str) -> str:
    try:
        parts = urlsplit(endpoint.strip())
        plain = re.fullmatch(r"[\w.:\[\]-]+", parts.netloc, re.ASCII)
        valid = bool(parts.scheme in ("http", "https") and plain and parts.hostname)
        valid = valid and parts.port != 0
        (parts.hostname or "").encode("idna")
    except ValueError:
        valid = False
    if not valid or parts.path.strip("/") or parts.query:
        raise EndpointError(
            "The endpoint is not a URL of the form http://HOST:PORT or https://HOST."
        )
    return f"{parts.scheme}://{parts.netloc.lower()}"


def _credentials(access_key: str | None, secret_key: str | None) -> Credentials | None:
    if not access_key and not secret_key:
        return None
    if not access_key or not secret_key:
        raise EndpointError(
            "A key has two halves. Give both AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
        )
    if not re.fullmatch(r"[!-~]+", access_key):
        raise EndpointError("The access key has blanks or odd characters. Copy it again.")
    return Credentials(access_key, secret_key)


def _profile_credentials() -> Credentials | None:
    """Only a profile chosen by name: the default one usually belongs to another service."""
    if not (profile := os.environ.get("AWS_PROFILE")):
        return None
    from raidpoly.client.profiles import ProfileKeysError, profile_keys

    try:
        return _credentials(*profile_keys(profile))
    except ProfileKeysError as error:
        raise EndpointError(str(error)) from None
