"""TLS contexts from a service's settings, which can be read from their files again."""

import logging
import ssl
import weakref
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any, NoReturn, Self

from raidpoly.service.settings import ServiceSettings, SettingsError

log = logging.getLogger(__name__)


class _Reloadable(ssl.SSLContext):
    """Hands each new connection to the context that was loaded last.

    A context cannot be changed in place: it forgets no authority, and a failed load spoils it.
    """

    def __new__(cls, *_: object, **__: object) -> Self:
        return super().__new__(cls, ssl.PROTOCOL_TLS_CLIENT)

    def __init__(
        self, name: str, first: ssl.SSLContext, reload: Callable[[], ssl.SSLContext]
    ) -> None:
        self.name, self.current, self.reload = name, first, reload
        _in_use.add(self)

    def wrap_bio(self, *arguments: Any, **options: Any) -> ssl.SSLObject:
        return self.current.wrap_bio(*arguments, **options)


_in_use: weakref.WeakSet[_Reloadable] = weakref.WeakSet()


def reload_certificates() -> None:
    """Connections that are open stay as they are. So does whatever cannot be read again."""
    if not _in_use:
        log.info("there are no certificates to reload")
    for context in list(_in_use):
        try:
            context.current = context.reload()
        except (SettingsError, OSError) as error:
            log.error("the old %s stays in use: %s", context.name, error)
        else:
            log.info("reloaded %s", context.name)


def server_context(settings: ServiceSettings) -> ssl.SSLContext | None:
    """None when the service speaks plain HTTP."""
    if not settings.tls_certificate and not settings.tls_key:
        return None

    def reload() -> ssl.SSLContext:
        context = load_certificate(settings.tls_certificate, settings.tls_key)
        require_in_date(settings.tls_certificate)
        return context

    first = load_certificate(settings.tls_certificate, settings.tls_key)
    return _Reloadable("tls_certificate", first, reload)


def client_context(settings: ServiceSettings) -> ssl.SSLContext | None:
    """None for the system's authorities, which are slow to load and often not needed."""
    if not settings.tls_ca:
        return None
    load = partial(load_authorities, settings.tls_ca)
    return _Reloadable("tls_ca", load(), load)


def load_certificate(certificate: str, key: str) -> ssl.SSLContext:
    for name, path in ("tls_certificate", certificate), ("tls_key", key):
        if not path:
            raise SettingsError(f"TLS needs both tls_certificate and tls_key. Set {name}.")
        _require_readable(name, path)
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(certificate, key, _refuse_password)
    except ssl.SSLError:
        raise SettingsError(
            f"tls_certificate ({certificate}) and tls_key ({key}) are not a certificate and its "
            "private key. Give both in PEM form."
        ) from None
    return context


def load_authorities(path: str) -> ssl.SSLContext:
    _require_readable("tls_ca", path)
    try:
        return ssl.create_default_context(cafile=path)
    except ssl.SSLError:
        raise SettingsError(
            f"tls_ca ({path}) holds no certificate. Give one in PEM form."
        ) from None


def require_in_date(path: str) -> None:
    """OpenSSL presents a certificate whatever its dates, and every peer would refuse it."""
    from cryptography import x509

    try:
        leaf = x509.load_pem_x509_certificates(Path(path).read_bytes())[0]
    except ValueError:
        return  # OpenSSL has taken it, and reads more forms than this library does.
    start, end = leaf.not_valid_before_utc, leaf.not_valid_after_utc
    if not start <= datetime.now(UTC) <= end:
        raise SettingsError(
            f"tls_certificate ({path}) is valid only from {start} to {end}. Give a current one."
        )


def _require_readable(name: str, path: str) -> None:
    try:
        open(path, "rb").close()
    except OSError as error:
        raise SettingsError(
            f"Cannot read {name} ({path}): {error.strerror}. Check the path and its permissions."
        ) from None


def _refuse_password() -> NoReturn:
    """OpenSSL would otherwise wait for someone to type it."""
    raise SettingsError("tls_key is encrypted. Decrypt it with: openssl pkey -in KEY -out NEW")
