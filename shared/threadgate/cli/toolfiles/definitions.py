"""The tools in a set of files, each as the body that registers it."""

import difflib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from msgspec import Struct

from threadgate.cli.toolfiles import bodies, documents, text
from threadgate.cli.toolfiles.documents import as_written, settled
from threadgate.cli.toolfiles.environment import Environment
from threadgate.domain import jsonio
from threadgate.domain.confidential import Confidential
from threadgate.domain.errors import InvalidRequest
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.tools import HTTP_CALL, PIPELINE

_TEXT = (
    *("name", "description", "provider"),
    *("webhook_url", "protocol", "auth_scheme", "auth_token", "auth_header_name", "user_agent"),
)
FIELDS = (
    *_TEXT,
    *("config", "input_schema", "rate_limit_per_minute", "requires_approval", "auth_mode"),
    *("rate_limit_scope", "approver", "trusted_output"),
    *("lock_input_fields", "timeout_ms", "response_max_bytes"),
)
_SUFFIXES = (".yaml", ".yml", ".json")


class Definition(Confidential, Struct, frozen=True):
    file: str
    name: str
    body: JsonObject


def load(paths: Sequence[str], encoding: str | None, environment: Environment) -> list[Definition]:
    found: dict[str, Definition] = {}
    for path in _files(paths):
        source = text.read(path, encoding)
        tools = [tool for document in documents.parse(source) for tool in _tools(document, source.name)]
        if not tools:
            raise InvalidRequest(f"{source.name}: has no tool in it.")
        for tool in tools:
            try:
                definition = _definition(environment.expand(tool, source.name), source.name, environment)
            except RecursionError:
                raise InvalidRequest(f"{source.name}: is nested too deeply.") from None
            if (first := found.setdefault(definition.name, definition)) is not definition:
                raise InvalidRequest(f"{source.name}: '{first.name}' is also in {first.file}. Keep one.")
    environment.check()
    return list(found.values())


def _files(paths: Sequence[str]) -> Iterator[str]:
    for path in dict.fromkeys(paths):
        if path == "-" or not Path(path).is_dir():
            yield path
            continue
        inside = sorted(f for f in Path(path).glob("[!.]*") if f.suffix.lower() in _SUFFIXES)
        if not inside:
            raise InvalidRequest(f"{path}: has no .yaml, .yml or .json file in it.")
        yield from map(str, inside)


def _tools(document: Any, file: str) -> list[JsonObject]:
    if isinstance(document, dict) and ("openapi" in document or "swagger" in document):
        raise InvalidRequest(f"{file}: is an OpenAPI document. Make tools of it with `tools import`.")
    if isinstance(document, dict) and "tools" in document:
        if stray := [name for name in document if name != "tools" and not name.startswith("x-")]:
            raise InvalidRequest(f"{file}: '{stray[0]}' stands beside tools. Move it into a tool.")
        document = document["tools"]
    tools = document if isinstance(document, list) else [document]
    if not all(isinstance(tool, dict) and tool.get("name") is not None for tool in tools):
        raise InvalidRequest(f"{file}: must be a tool with a name, or a list of such tools.")
    return tools


def _definition(tool: JsonObject, file: str, environment: Environment) -> Definition:
    name = jsonio.as_text(as_written(tool["name"]))
    try:
        return Definition(file, name, _body(tool))
    except InvalidRequest as error:
        where = "" if error.message.startswith(f"{file}, line") else f"{file}: {name}: "
        raise InvalidRequest(environment.hide(where + error.message)) from None
    except UnicodeError:
        raise InvalidRequest(f"{file}: {name}: has text, or a variable, that is not valid Unicode.") from None


def _body(tool: JsonObject) -> JsonObject:
    body: JsonObject = {}
    for name, value in tool.items():
        if name in FIELDS:
            body[name] = as_written(value) if name in _TEXT else value
        elif not name.startswith("x-"):
            # The API would ignore it, and a misspelt requires_approval must not pass unseen.
            close = difflib.get_close_matches(name.lower(), FIELDS, 1, 0.7)
            advice = f"Did you mean {close[0]}?" if close else "Remove it, or move it under config."
            raise InvalidRequest(f"'{name}' is not a field of a tool. {advice}")
    if isinstance(config := body.get("config"), dict):
        body["config"] = _config(config, body.get("provider"), body.get("input_schema"))
    body = {name: settled(value, name) for name, value in body.items()}
    jsonio.dump_bytes(body)  # raises here, where the tool can be named, on a lone surrogate
    return body


def _config(config: JsonObject, provider: Any, schema: Any) -> JsonObject:
    config = {name: value for name, value in config.items() if value is not None}
    if isinstance(secrets := config.get("secrets"), dict):
        if empty := [name for name, value in secrets.items() if value is None]:
            raise InvalidRequest(
                f'config.secrets.{empty[0]}: is empty. Write "${{NAME}}", or a quoted value.'
            )
        config["secrets"] = as_written(secrets)
    if provider == PIPELINE:
        return {**config, "steps": _with_text_in_urls(config.get("steps"))}
    if not str(provider).startswith("qlaud-builtin/"):
        return {name: as_written(value) if name in _TEXT else value for name, value in config.items()}
    if provider == HTTP_CALL and isinstance(config.get("body_template"), dict | list):
        config |= _with_body(config, schema)
    if isinstance(headers := config.get("headers"), dict):
        config["headers"] = {name: value for name, value in headers.items() if value is not None}
    return {name: _field(name, value, provider) for name, value in config.items()}


def _field(name: str, value: Any, provider: str) -> Any:
    """Every field of a built-in is a string, but for the objects that http-call lets a developer add."""
    own = provider == HTTP_CALL and name not in ("headers", "secrets", "lock_input_fields")
    return value if own and isinstance(value, dict | list) else jsonio.as_text(as_written(value))


def _with_body(config: JsonObject, schema: Any) -> JsonObject:
    headers = config.get("headers") or {}
    if isinstance(headers, str):
        with suppress(ValueError):
            headers = jsonio.loads(headers)
    if not isinstance(headers, dict):
        raise InvalidRequest("config.headers: must be an object of names and values.")
    declared = next((str(value) for name, value in headers.items() if name.lower() == "content-type"), None)
    if declared is None:
        declared = "application/json"
        headers = {**headers, "content-type": declared}
    return {
        "headers": headers,
        "body_template": bodies.template(settled(config["body_template"]), declared, schema),
    }


def _with_text_in_urls(steps: Any) -> Any:
    """A step's `params` and `headers` are sent as text, so `version: 1.10` has only one meaning there."""
    for step in steps if isinstance(steps, list) else []:
        for settings in step.values() if isinstance(step, dict) else []:
            if isinstance(settings, dict):
                settings |= {k: as_written(v) for k, v in settings.items() if k in ("params", "headers")}
    return steps
