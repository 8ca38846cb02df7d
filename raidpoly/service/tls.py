"""TLS contexts from a service's settings."""

import ssl
from typing import NoReturn

from raidpoly.service.settings import ServiceSettings, SettingsError


def server_context(settings: ServiceSettings) -> ssl.SSLContext | None:
    """None when the service speaks plain HTTP."""
    certificate, key = settings.tls_certificate, settings.tls_key
    if not certificate and not key:
        return None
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


def client_context(settings: ServiceSettings) -> ssl.SSLContext | None:
    """None for the system's authorities, which are slow to load and often not needed."""
    if not settings.tls_ca:
        return None
    _require_readable("tls_ca", settings.tls_ca)
    try:
        return ssl.create_default_context(cafile=settings.tls_ca)
    except ssl.SSLError:
        raise SettingsError(
            f"tls_ca ({settings.tls_ca}) holds no certificate. Give one in PEM form."
        ) from None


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
