"""The names and secrets of the console's expiring keys."""

import hmac
import re
import secrets

from coordinator.api.auth.errors import AuthenticationError
from raidpoly.protocol.signing import wire_bytes

_ACCESS_KEY = re.compile("console-[0-9a-f]{32}")


def new_access_key() -> str:
    return f"console-{secrets.token_hex(16)}"


def is_expiring(access_key: str) -> bool:
    return _ACCESS_KEY.fullmatch(access_key) is not None


def secret_of(access_key: str, parent_secret_key: str) -> str:
    """Changing the parent's secret thus ends every sign-in that was made with it."""
    return hmac.digest(wire_bytes(parent_secret_key), access_key.encode(), "sha256").hex()


def ended() -> AuthenticationError:
    return AuthenticationError(
        "ExpiredToken",
        "This sign-in has ended, or its link was used already. "
        "Sign in with an access key, or run: raidpoly console",
    )
