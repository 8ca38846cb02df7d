"""Why a request's signature is not accepted."""

from collections.abc import Mapping

from coordinator.errors import ForbiddenError

Fields = Mapping[str, str | int | None]
"""What S3 puts in an error's body beside its code and message. Clients act on these."""


class AuthenticationError(ForbiddenError):
    """`code` is S3's name for the fault."""

    def __init__(self, code: str, message: str, fields: Fields | None = None) -> None:
        super().__init__(message)
        self.code = code
        self.fields = fields or {}


def bad_authorization(header: str | None, message: str) -> AuthenticationError:
    fields = {"ArgumentName": "Authorization", "ArgumentValue": header}
    return AuthenticationError("InvalidArgument", message, fields)
