"""What every route shares: a request id, authentication, validation and errors as JSON."""

import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any, Generic, Literal, Self, TypeAlias, get_args

from msgspec import Struct
from msgspec.structs import replace
from pydantic import BaseModel, ValidationError
from starlette.background import BackgroundTask
from starlette.convertors import PathConvertor, register_url_convertor
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route
from starlette.types import Receive, Scope, Send
from typing_extensions import TypeVar

from threadgate.api import logs
from threadgate.api.auth import authenticated
from threadgate.api.gateway import Gateway
from threadgate.api.requests.body import read_json
from threadgate.api.requests.validation import describe
from threadgate.api.responses import ErrorBody, Stalled, error_response, send_paced
from threadgate.domain import heavy
from threadgate.domain.errors import Forbidden, InternalError, InvalidRequest, ThreadgateError
from threadgate.domain.identity import ApiKey
from threadgate.domain.ids import new_id
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import Thread
from threadgate.storage.first_read import Opening, for_restricted
from threadgate.storage.records.threads.threads import reachable
from threadgate.storage.store import Store
from threadgate.storage.table.interface import Item

log = logging.getLogger(__name__)

M = TypeVar("M", bound=BaseModel)
B = TypeVar("B", bound=BaseModel, default=BaseModel, covariant=True)
Q = TypeVar("Q", bound=BaseModel, default=BaseModel, covariant=True)

NoBody: TypeAlias = BaseModel


class _AnyText(PathConvertor):
    """Starlette's own stops at a line feed, and would so turn one end user's id into another's."""

    regex = "(?s:.*)"


register_url_convertor("path", _AnyText())


class Caller(Struct, Generic[B, Q], frozen=True):
    """An authenticated request. A handler names its models once, as `Caller[ItsBody, ItsQuery]`, and both
    the validation and the API description go by that."""

    request: Request
    request_id: str
    gateway: Gateway
    key: ApiKey
    opening: Opening
    body_model: type[B]
    query_model: type[Q]

    @property
    def store(self) -> Store:
        return self.gateway.store

    @property
    def path_id(self) -> str:
        return str(self.request.path_params["id"])

    @property
    def deadline(self) -> float | None:
        """The epoch second at which the host will end this request, if it has one."""
        deadline: float | None = self.request.scope.get("threadgate.deadline")
        return deadline

    @property
    def base_url(self) -> str:
        return base_url(self.request)

    @property
    def idempotency_key(self) -> str | None:
        return self.request.headers.get("idempotency-key", "").strip() or None

    @property
    def thread(self) -> Thread:
        """The thread that the path names, if the key may reach it."""
        return reachable(self.opening.thread, self.key)

    async def reaching(self, item: Item | None) -> Self:
        """The caller, with that as its `thread`, on a route that names one in another way."""
        reachable(item, self.key)
        opening = await for_restricted(self.store, self.key, replace(self.opening, thread=item))
        return replace(self, opening=opening)

    async def at(self, thread_id: str) -> Self:
        place = self.store.threads.place_of(thread_id)
        return await self.reaching(place and await self.store.table.get(place))

    async def body(self) -> B:
        return await heavy.run(validated, self.body_model, await read_json(self.request))

    def query(self) -> Q:
        return validated(self.query_model, dict(self.request.query_params))


Handler: TypeAlias = Callable[[Caller[Any, Any]], Awaitable[Response]]


Function: TypeAlias = Literal["tools", "threads", "dispatch"]
"""Which Lambda function serves a route. Only `dispatch` streams, so it has whatever can outlast the 29 s
or outgrow the 6 MB that a buffered route gets."""


class ApiRoute(Route):
    """Made directly, a route needs no key. Those that do come from `route`.

    The API description takes its summary from the handler's docstring, and its replies from the return type.
    """

    needs_key = needs_admin = idempotent = is_foreign = False
    body_model: type[BaseModel] = BaseModel
    query_model: type[BaseModel] = BaseModel

    def __init__(
        self, function: Function, method: str, path: str, endpoint: Callable[[Request], Awaitable[Response]]
    ) -> None:
        super().__init__(path, endpoint, methods=[method])
        self.function, self.method = function, method
        self.handler: Callable[..., Awaitable[Response]] = endpoint

    async def handle(self, scope: Scope, receive: Receive, send: Send) -> None:
        """What a request holds is counted until the last of its reply has left."""
        gateway: Gateway = scope["app"].state.gateway
        with gateway.capacity.claim(), suppress(Stalled):
            await super().handle(scope, receive, partial(send_paced, send))


def route(
    function: Function,
    method: str,
    path: str,
    handler: Handler,
    *,
    admin: bool = False,
    idempotent: bool = False,
    errors: ErrorBody | None = None,
    needs_key: bool = True,
) -> ApiRoute:
    """`idempotent` says that the handler heeds an Idempotency-Key. A route with `errors` is another API's."""
    body_model, query_model, *_ = *get_args(handler.__annotations__["caller"]), BaseModel, BaseModel

    async def endpoint(request: Request) -> Response:
        request_id, began = new_id("req"), time.monotonic()
        logs.correlation_id.set(request_id)
        try:
            gateway: Gateway = request.app.state.gateway
            thread_id = request.path_params["id"] if path.startswith("/v1/threads/{id}") else None
            async with authenticated(gateway, request.headers, thread_id, errors is not None, needs_key) as (
                key,
                opening,
            ):
                if admin and not key.is_admin:
                    raise Forbidden("This route needs an admin key, such as the master key.")
                opening = await for_restricted(gateway.store, key, opening)
                response = await handler(
                    Caller(request, request_id, gateway, key, opening, body_model, query_model)
                )
        except ThreadgateError as error:
            response = error_response(error, errors)
        except Exception:
            log.exception("request failed unexpectedly")
            response = error_response(InternalError(), errors)
        response.headers["x-qlaud-request-id"] = request_id
        response.background = BackgroundTask(_log, f"{method} {path}", response.status_code, began)
        return response

    made = ApiRoute(function, method, path, endpoint)
    made.needs_key, made.needs_admin, made.idempotent = needs_key, admin, idempotent
    made.is_foreign = errors is not None
    made.handler, made.body_model, made.query_model = handler, body_model, query_model
    return made


def base_url(request: Request) -> str:
    """Where the links that the gateway hands out begin."""
    gateway: Gateway = request.app.state.gateway
    return gateway.settings.public_url or str(request.base_url).rstrip("/")


async def _log(route: str, status: int, began: float) -> None:
    log.info(
        "request", extra={"route": route, "status": status, "ms": round((time.monotonic() - began) * 1000, 1)}
    )


def validated(model: type[M], data: JsonObject) -> M:
    try:
        return model.model_validate(data)
    except ValidationError as error:
        raise InvalidRequest(describe(error)) from None
