"""Errors in another API's shape, and under its names for the fields."""

import re
from collections.abc import Mapping

from threadgate.api.responses import ErrorBody, error_body, status_of
from threadgate.domain.errors import InvalidRequest, PromptTooLong, ThreadgateError
from threadgate.domain.jsonio import JsonObject

_FIELD = re.compile(r"([a-z_]+)((?:\.\w+)*): ")
_CODES = {401: "invalid_api_key", 402: "insufficient_quota", 429: "rate_limit_exceeded"}


def anthropics(names: Mapping[str, str]) -> ErrorBody:
    return lambda error: error_body(status_of(error), _renamed(error, names)[1])


def openais(names: Mapping[str, str]) -> ErrorBody:
    def body(error: ThreadgateError) -> JsonObject:
        status, (param, message) = status_of(error), _renamed(error, names)
        kind = "server_error" if status >= 500 else error_body(status, "")["error"]["type"]
        code = "context_length_exceeded" if isinstance(error, PromptTooLong) else _CODES.get(status)
        return {"error": {"message": message, "type": kind, "param": param, "code": code}}

    return body


def unsupported(field: str, instead: str = "Leave it out") -> InvalidRequest:
    return InvalidRequest(f"{field}: is not supported. {instead}.")


def _renamed(error: ThreadgateError, names: Mapping[str, str]) -> tuple[str | None, str]:
    """The field that the message begins with, if any, and the message."""
    if (named := _FIELD.match(error.message)) is None:
        return None, error.message
    field = names.get(named[1] + named[2]) or names.get(named[1], named[1]) + named[2]
    return field, f"{field}: {error.message[named.end() :]}"
