"""The apps. On AWS each function has one, with its own routes; locally one serves them all."""

import asyncio
from functools import cache, cached_property
from importlib import import_module

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.middleware.cors import CORSMiddleware
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import BaseRoute, Match
from starlette.types import Receive, Scope, Send

from threadgate import __version__
from threadgate.api.endpoint import ApiRoute, Function, base_url
from threadgate.api.gateway import Gateway
from threadgate.api.replies.common import Health
from threadgate.api.responses import Json, error_body, json_response
from threadgate.domain.jsonio import JsonObject

# Each module of routes/, with the functions that serve any of its routes.
_MODULES: dict[str, tuple[Function, ...]] = {
    "keys": ("tools",),
    "agents": ("tools",),
    "issuers": ("tools",),
    "end_users": ("dispatch",),
    "tools.tools": ("tools", "dispatch"),
    "threads": ("threads", "dispatch"),
    "turns": ("threads", "dispatch"),
    "approvals": ("dispatch",),
    "streams": ("dispatch",),
    "tools.discovery": ("dispatch",),
    "tools.credentials": ("tools",),
    "tools.results": ("dispatch",),
    "models": ("threads",),
    "usage": ("tools",),
    "tools.builtins": ("tools", "dispatch"),
    "tools.mcp_servers": ("tools",),
    "tools.connections": ("tools",),
    "tools.connect": ("tools",),
    "search": ("threads",),
    "console": ("tools",),
}

# Each of the other APIs, with how its paths begin. It is imported by its first request.
_DIALECTS = {
    "messages": ("/v1/messages",),
    "chat": ("/v1/chat/",),
    "responses": ("/v1/responses", "/v1/conversations"),
    "ui": ("/v1/ui/",),
    "mcp": ("/v1/mcp/",),
}


async def health(request: Request) -> Json[Health]:
    """Check that the gateway is up."""
    return Json({"ok": True, "version": __version__})


async def get_openapi(request: Request) -> Json[JsonObject]:
    """Read this description as OpenAPI 3.1."""
    return Json({**await asyncio.to_thread(description), "servers": [{"url": base_url(request)}]})


@cache
def description() -> JsonObject:
    from threadgate.api.openapi.document import describe  # only for those who ask, to spare a cold start

    return describe(
        [route for route in _own_routes(None) if route.path.startswith(("/v1/", "/healthz", "/openapi"))]
    )


ROUTES = [
    ApiRoute("tools", "GET", "/healthz", health),
    ApiRoute("tools", "GET", "/openapi.json", get_openapi),
]


class _Dialect(BaseRoute):
    def __init__(self, name: str) -> None:
        self._name = name

    @cached_property
    def routes(self) -> list[ApiRoute]:
        return [*import_module(f"threadgate.api.dialects.{self._name}.routes").ROUTES]

    def matches(self, scope: Scope) -> tuple[Match, Scope]:
        if not scope["path"].removeprefix(scope.get("root_path", "")).startswith(_DIALECTS[self._name]):
            return Match.NONE, {}
        found = ((*route.matches(scope), route) for route in self.routes)
        match, child, route = max(found, key=lambda each: each[0].value)
        return match, {**child, "threadgate.route": route}

    async def handle(self, scope: Scope, receive: Receive, send: Send) -> None:
        await scope["threadgate.route"].handle(scope, receive, send)


def routes_of(function: Function | None = None) -> list[ApiRoute]:
    """One function's routes, or all."""
    return [*_own_routes(function), *(route for dialect in _dialects(function) for route in dialect.routes)]


def _dialects(function: Function | None) -> list[_Dialect]:
    return [*map(_Dialect, _DIALECTS)] if function in (None, "dispatch") else []


def _own_routes(function: Function | None) -> list[ApiRoute]:
    """Only the modules that have them are imported, to spare a cold start."""
    names = [name for name, functions in _MODULES.items() if function in (None, *functions)]
    found = [route for name in names for route in import_module(f"threadgate.api.routes.{name}").ROUTES]
    return [route for route in (*ROUTES, *found) if function in (None, route.function)]


def create_app(gateway: Gateway, function: Function | None = None) -> Starlette:
    cors = Middleware(
        CORSMiddleware,
        allow_origins=gateway.settings.cors_origins,
        allow_methods=["*"],
        allow_headers=["*"],
        expose_headers=[
            "x-qlaud-thread-id",
            "x-qlaud-assistant-seq",
            "x-qlaud-request-id",
            "x-qlaud-warnings",
            "idempotent-replayed",
            "x-should-retry",
            "retry-after",
        ],
    )
    app = Starlette(
        routes=[*_own_routes(function), *_dialects(function)],
        middleware=[cors],
        exception_handlers={HTTPException: _no_route},
    )
    app.router.redirect_slashes = False  # behind a stage or a proxy, the redirect would point elsewhere
    app.state.gateway = gateway
    return app


async def _no_route(request: Request, error: Exception) -> Response:
    assert isinstance(error, HTTPException)
    path = request.scope["path"]
    message = f"There is no route {request.method} {path[:200]}."
    if error.status_code == 405:
        methods = sorted(
            {m for r in routes_of() if r.path_regex.match(path) for m in r.methods or ()} - {"HEAD"}
        )
        message += f" Use {' or '.join(methods)}."
        return json_response(error_body(405, message), 405, {"allow": ", ".join(methods)})
    if path.endswith("/") or "//" in path:
        message += " Check for a stray slash or an empty id."
    return json_response(error_body(404, message), 404)
