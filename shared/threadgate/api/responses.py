"""JSON replies, and the one map from errors to statuses."""

import asyncio
import math
from collections.abc import Callable, Mapping
from typing import Any, Generic, Self, TypeAlias, TypeVar

from starlette.responses import Response
from starlette.types import Message, Send

from threadgate.api.replies.common import Error, Listed, More
from threadgate.domain import errors, heavy, jsonio
from threadgate.storage.table.paging import Page

T = TypeVar("T")
Shape = TypeVar("Shape")

ErrorBody: TypeAlias = Callable[[errors.ThreadgateError], Mapping[str, Any]]
"""How another API words an error."""

STALL_SECONDS = 60.0
WRITE_BYTES = 256 * 1024

_STATUS: dict[type[errors.ThreadgateError], int] = {
    errors.InvalidRequest: 400,
    errors.Unauthenticated: 401,
    errors.OutOfBudget: 402,
    errors.Forbidden: 403,
    errors.NotFound: 404,
    errors.Conflict: 409,
    errors.TooLarge: 413,
    errors.RateLimited: 429,
    errors.Unavailable: 503,
}
_TYPE = {
    401: "authentication_error",
    402: "billing_error",
    403: "permission_error",
    404: "not_found_error",
    413: "request_too_large",
    429: "rate_limit_error",
}


class Json(Response, Generic[Shape]):
    """A 200. A handler's return type names the shape, for mypy and for the API description alike."""

    def __init__(self, body: Shape) -> None:
        super().__init__(jsonio.dump_bytes(body), 200, None, "application/json")

    @classmethod
    async def large(cls, body: Shape) -> Self:
        """For a reply that may run to megabytes."""
        response = cls.__new__(cls)
        Response.__init__(response, await heavy.dump(body), 200, None, "application/json")
        return response


class Created(Response, Generic[Shape]):
    """A 201."""

    def __init__(self, body: Shape) -> None:
        super().__init__(jsonio.dump_bytes(body), 201, None, "application/json")


class Media(tuple[str, ...]):
    """Annotates the return type of a handler that gives stored bytes, with their possible types."""


class Stalled(OSError):
    """The client has stopped reading."""


async def send_paced(send: Send, message: Message) -> None:
    """Handed over whole, a large body would stay in the server's buffer for as long as its client likes."""
    body = message.get("body", b"")
    if len(body) <= WRITE_BYTES:
        return await send(message)
    for at in range(0, len(body), WRITE_BYTES):
        more = at + WRITE_BYTES < len(body) or message.get("more_body", False)
        try:
            async with asyncio.timeout(STALL_SECONDS):
                await send({**message, "body": body[at : at + WRITE_BYTES], "more_body": more})
        except TimeoutError:
            raise Stalled from None
        await asyncio.sleep(0)
    return None


def json_response(body: Any, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    return Response(jsonio.dump_bytes(body), status, headers, "application/json")


def list_response(page: Page[T], show: Callable[[T], Shape]) -> Json[Listed[Shape]]:
    return Json({**more_after(page), "data": [show(item) for item in page.items]})


def more_after(page: Page[T]) -> More:
    return {"object": "list", "has_more": page.next_cursor is not None, "next_cursor": page.next_cursor}


def status_of(error: errors.ThreadgateError) -> int:
    if isinstance(error, errors.UpstreamError):
        return error.status if error.status in (400, 429) else 502
    return next((status for kind, status in _STATUS.items() if isinstance(error, kind)), 500)


def retry_after(error: errors.ThreadgateError) -> int | None:
    if (
        isinstance(error, errors.UpstreamError | errors.Busy | errors.RateLimited)
        and error.retry_after is not None
    ):
        return math.ceil(error.retry_after)
    return None


def error_body(status: int, message: str) -> Error:
    kind = _TYPE.get(status, "invalid_request_error" if status < 500 else "api_error")
    return {"type": "error", "error": {"type": kind, "message": message}}


def error_response(error: errors.ThreadgateError, body: ErrorBody | None = None, **extra: Any) -> Response:
    status = status_of(error)
    response = json_response(
        {**(body(error) if body else error_body(status, error.message)), **extra}, status
    )
    if (seconds := retry_after(error)) is not None:
        response.headers["retry-after"] = str(seconds)
    if isinstance(error, errors.Cancelled | errors.NotAgain):
        response.headers["x-should-retry"] = "false"
    return response
