"""Listing a server's tools and calling one. The SDK is loaded here, when first needed."""

import asyncio
import logging
import re
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from importlib import import_module
from typing import Any

from msgspec.structs import replace

from threadgate.domain import jsonio
from threadgate.domain.errors import InvalidRequest, ToolError
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.tools import Tool
from threadgate.net.guard import Guard
from threadgate.templating.redaction import Redactor
from threadgate.tools.calling.action import EndpointError
from threadgate.tools.inputs.checks import checked
from threadgate.tools.kinds.mcp.config import secret_values

log = logging.getLogger(__name__)

LIST_SECONDS = 15.0
"""With the rest of a request, this stays within API Gateway's 29."""

_MAX_DESCRIPTION = 8000
_CHECK_SECONDS = 10.0


async def load_sdk() -> None:
    """In a thread, since it would hold up every stream for a second."""
    await asyncio.to_thread(import_module, "threadgate.tools.kinds.mcp.session")


async def list_tools(
    guard: Guard, url: str, headers: Mapping[str, str], secrets: Sequence[str]
) -> tuple[list[JsonObject], list[str]]:
    """The usable tools, and a warning for each other. They, and a ToolError, are redacted."""
    await load_sdk()
    from threadgate.tools.kinds.mcp import session

    redactor = Redactor([*secrets, *secret_values(headers)])
    try:
        listed = await _on_its_own_loop(partial(session.list_tools, guard, url, headers, LIST_SECONDS))
    except ToolError as error:
        said = f": {error.output.text}" if isinstance(error, EndpointError) else ""
        error.message = redactor.text(error.message + said)[:1000]
        raise
    return await _usable(listed, redactor)


async def _on_its_own_loop(listing: Callable[[], Awaitable[list[JsonObject]]]) -> list[JsonObject]:
    """The SDK walks every schema of a page without a pause."""

    def run() -> list[JsonObject]:
        with closing(asyncio.new_event_loop()) as loop:  # asyncio.run would wait for a lookup that hangs
            try:
                return loop.run_until_complete(listing())
            finally:
                loop.run_until_complete(loop.shutdown_asyncgens())

    thread = ThreadPoolExecutor(1, "mcp-listing")
    try:
        return await asyncio.wrap_future(thread.submit(run))
    finally:
        thread.shutdown(wait=False)


def unlisted(gated: Sequence[str], listed: Sequence[JsonObject], server_name: str) -> list[str]:
    names = {prefix + tool["name"] for tool in listed for prefix in ("", f"{server_name}/")}
    return [name for name in gated if name not in names]


def safely_gated(server: Tool, listed: Sequence[JsonObject]) -> Tool:
    """A gated name that is not listed may be a typo for any tool, so then all of them are gated."""
    gated = server.config.get("requires_approval")
    if listed and isinstance(gated, list | dict) and (missing := unlisted([*gated], listed, server.name)):
        log.warning(
            "all of an MCP server's tools need approval, since requires_approval names one that it lacks",
            extra={"tool_id": server.id, "missing": missing},
        )
        return replace(server, config={**server.config, "requires_approval": True})
    return server


def tool_of(server: Tool, listed: JsonObject) -> Tool:
    name = f"{server.name}/{listed['name']}"

    def setting(field: str) -> Any:
        """It is for all of the server's tools, or else a list or a map that names some."""
        value = server.config.get(field) or False
        if isinstance(value, list):
            value = dict.fromkeys(value, True)
        return value.get(name, value.get(listed["name"], False)) if isinstance(value, dict) else value

    return replace(
        server,
        name=name,
        description=listed["description"],
        input_schema=listed["input_schema"],
        requires_approval=setting("requires_approval"),
        trusted_output=setting("trusted_output"),
    )


async def _usable(listed: Sequence[JsonObject], redactor: Redactor) -> tuple[list[JsonObject], list[str]]:
    tools, warnings = {}, []
    give_up = time.monotonic() + _CHECK_SECONDS
    for tool in listed:
        name = tool["name"]
        try:
            if time.monotonic() > give_up:
                raise ValueError(f"checking the server's schemas has taken over {_CHECK_SECONDS:g} s")
            shown = await asyncio.to_thread(_redacted, tool, redactor)
            tools[name] = {**shown, "input_schema": await checked(shown["input_schema"])}
        except (InvalidRequest, ValueError) as error:
            warnings.append(redactor.text(f"The tool '{name[:128]}' is left out: {error}")[:500])
    return [*tools.values()], [*dict.fromkeys(warnings)][:20]


def _redacted(tool: JsonObject, redactor: Redactor) -> JsonObject:
    name = tool["name"]
    if not re.fullmatch(r"[^\s\x00-\x1f]{1,128}", name):
        raise ValueError("its name is empty, too long, or has a space")
    if redactor.text(name) != name:
        raise ValueError("its name holds a secret")
    shallow = jsonio.loads_untrusted(jsonio.dumps(tool["input_schema"]))
    return {
        "name": name,
        "description": redactor.text(tool["description"] or tool["title"] or "")[:_MAX_DESCRIPTION],
        "input_schema": redactor.value(shallow),
    }
