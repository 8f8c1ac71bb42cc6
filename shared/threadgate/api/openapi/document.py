"""The OpenAPI 3.1 document, read off the routes and their handlers' signatures."""

import inspect
from collections.abc import Sequence
from types import UnionType
from typing import Annotated, Any, Union, get_args, get_origin

from pydantic import BaseModel

from threadgate import __version__
from threadgate.api.endpoint import ApiRoute
from threadgate.api.openapi import turns
from threadgate.api.openapi.schemas import Schemas, query_parameters
from threadgate.api.readers import TurnResponse
from threadgate.api.rejoined import RejoinResponse
from threadgate.api.replies.common import Error, Ok
from threadgate.api.responses import Created, Json
from threadgate.domain.jsonio import JsonObject

_JSON = "application/json"
_SUCCESS = {Json: ("200", "OK"), Created: ("201", "Created")}
_PATH_PARAMETERS: dict[str, JsonObject] = {
    "seq": {"schema": {"type": "integer", "minimum": 1}},
    "call": {"description": "The call's `tool_use_id`."},
}
_IDEMPOTENCY_KEY = {
    "name": "Idempotency-Key",
    "in": "header",
    "required": False,
    "description": "A repeat with the same key takes effect only once.",
    "schema": {"type": "string"},
}
_LAST_EVENT_ID = {
    **_IDEMPOTENCY_KEY,
    "name": "Last-Event-ID",
    "description": "The `id` of the frame to go on after.",
}
_SCHEMES = {
    "apiKey": {"type": "apiKey", "in": "header", "name": "x-api-key"},
    "bearer": {"type": "http", "scheme": "bearer"},
}


def describe(routes: Sequence[ApiRoute]) -> JsonObject:
    schemas = Schemas()
    paths: dict[str, JsonObject] = {}
    for route in routes:
        paths.setdefault(route.path_format, {})[route.method.lower()] = _operation(route, schemas)
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "threadgate",
            "version": __version__,
            "description": "Persistent threads and safe tools for LLM apps. Any reply may gain fields.",
        },
        "paths": paths,
        "components": {"schemas": dict(sorted(schemas.components.items())), "securitySchemes": _SCHEMES},
    }


def _operation(route: ApiRoute, schemas: Schemas) -> JsonObject:
    summary, _, more = (inspect.getdoc(route.handler) or "").partition("\n\n")
    assert summary, f"{route.handler.__name__} needs a docstring."
    roles = ["admin"] if route.needs_admin else []
    module = route.handler.__module__.rpartition(".")[2]
    operation: JsonObject = {
        "operationId": route.handler.__name__,
        "tags": ["gateway" if module == "apps" else module.replace("_", "-")],
        "summary": summary,
        **({"description": more} if more else {}),
        "security": [{name: roles} for name in _SCHEMES if route.needs_key],
        "parameters": _parameters(route),
    }
    if route.body_model is not BaseModel:
        content = {_JSON: {"schema": schemas.of(route.body_model)}}
        required = "required" in schemas.components[route.body_model.__name__]
        operation["requestBody"] = {"required": required, "content": content}
    return {**operation, "responses": _responses(route, schemas)}


def _parameters(route: ApiRoute) -> list[JsonObject]:
    plain = {"in": "path", "required": True, "schema": {"type": "string"}}
    return [
        *({"name": name, **plain, **_PATH_PARAMETERS.get(name, {})} for name in route.param_convertors),
        *(query_parameters(route.query_model) if route.query_model is not BaseModel else []),
        *([_IDEMPOTENCY_KEY] if route.idempotent else []),
        *([_LAST_EVENT_ID] if route.handler.__annotations__["return"] == RejoinResponse else []),
    ]


def _responses(route: ApiRoute, schemas: Schemas) -> JsonObject:
    returns = route.handler.__annotations__["return"]
    origin: Any = get_origin(returns)
    error: Any = Error
    responses: dict[str, JsonObject] = {}
    is_turn = TurnResponse in (returns, *get_args(returns))
    if is_turn:
        reply = turns.Turn if returns == TurnResponse else turns.Turn | Ok
        responses["200"], error = _turn(schemas, reply), turns.FailedTurn | Error
    elif returns == RejoinResponse:
        responses["200"] = {
            "description": "The turn's events",
            "content": _stream(schemas, id={"type": "string"}),
            "headers": _headers(turns.REJOINED_HEADERS),
        }
        responses["204"] = {"description": "No turn is running, or the id is that of its turn's last event"}
    elif origin is Annotated:
        responses["200"] = {
            "description": "The bytes",
            "content": {kind: {} for kind in get_args(returns)[1]},
        }
    else:
        for each in get_args(returns) if origin in (Union, UnionType) else [returns]:
            status, said = _SUCCESS[get_origin(each)]
            responses[status] = _json(said, schemas.of(get_args(each)[0]))
    responses["4XX"] = _json("Refused. The message names the cause.", schemas.of(error))
    responses["5XX"] = _json("The gateway or a service behind it failed.", schemas.of(error))
    if is_turn:
        responses["4XX"]["headers"] = responses["5XX"]["headers"] = _headers(turns.ERROR_HEADERS)
    if "caller" in route.handler.__annotations__:
        for response in responses.values():
            request_id = _headers({"x-qlaud-request-id": "The request's `correlation_id` in the log."})
            response["headers"] = {**response.get("headers", {}), **request_id}
    return dict(sorted(responses.items()))


def _turn(schemas: Schemas, reply: Any) -> JsonObject:
    response = _json("The turn, or with `stream` its events", schemas.of(reply))
    response["content"] |= _stream(schemas)
    return {**response, "headers": _headers(turns.HEADERS)}


def _stream(schemas: Schemas, **more: JsonObject) -> JsonObject:
    data = {"type": "string", "contentMediaType": _JSON, "contentSchema": schemas.of(turns.events())}
    frame = {
        "type": "object",
        "description": "Each frame of the stream. `event` is the `type` of its `data`.",
        "properties": {"event": {"type": "string"}, "data": data, **more},
        "required": ["event", "data", *more],
    }
    return {"text/event-stream": {"schema": frame}}


def _json(description: str, schema: JsonObject) -> JsonObject:
    return {"description": description, "content": {_JSON: {"schema": schema}}}


def _headers(meanings: dict[str, str]) -> JsonObject:
    return {name: {"description": said, "schema": {"type": "string"}} for name, said in meanings.items()}
