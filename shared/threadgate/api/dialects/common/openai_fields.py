"""The settings that OpenAI's two APIs share, as a turn names them."""

from typing import Any

from threadgate.api.dialects.common.errors import unsupported
from threadgate.domain.errors import InvalidRequest
from threadgate.domain.jsonio import JsonObject

_MODES = {"auto": "auto", "none": "none", "required": "any"}


def function_tool(function: JsonObject) -> JsonObject:
    """A call is checked against the schema before the caller gets it, so `strict` always holds."""
    return {
        "name": function.get("name"),
        "description": function.get("description"),
        "input_schema": function.get("parameters"),
    }


def tool_choice(choice: Any, parallel: bool | None) -> tuple[JsonObject | None, list[JsonObject] | None]:
    """The turn's `tool_choice`, and the only tools that may be offered, if it lists them."""
    allowed = None
    match choice:
        case {"type": "allowed_tools"}:
            listed = choice.get("allowed_tools", choice)
            choice, allowed = (
                (listed.get("mode", "auto"), listed.get("tools")) if isinstance(listed, dict) else (0, 0)
            )
            if not (isinstance(allowed, list) and all(isinstance(tool, dict) for tool in allowed)):
                raise InvalidRequest("tool_choice: needs its allowed tools as a list of objects.")
            allowed = [
                {**tool, **inner} if isinstance(inner := tool.get("function"), dict) else tool
                for tool in allowed
            ]
    match choice:
        case None if parallel is not False:
            return None, allowed
        case None | "auto" | "none" | "required":
            made: JsonObject = {"type": _MODES[choice or "auto"]}
        case {"type": "function", "function": {"name": name}} | {"type": "function" | "mcp", "name": name}:
            made = {"type": "tool", "name": name}
        case _:
            raise unsupported("tool_choice", "Send auto, none, required, a function's name or allowed_tools")
    is_serial = parallel is False and made["type"] != "none"
    return {**made, "disable_parallel_tool_use": True} if is_serial else made, allowed


def output_fields(effort: str | None, output_format: JsonObject | None) -> JsonObject:
    """`thinking` and `output_config`."""
    config: JsonObject = (
        {"effort": "low" if effort == "minimal" else effort} if effort not in (None, "none") else {}
    )
    match output_format:
        case None | {"type": "text"}:
            pass
        case {"type": "json_object"}:
            config["format"] = {"type": "json_schema", "schema": {"type": "object"}}
        case {"type": "json_schema", "schema": dict(schema)} | {
            "type": "json_schema",
            "json_schema": {"schema": dict(schema)},
        }:
            config["format"] = {"type": "json_schema", "schema": schema}
        case _:
            raise InvalidRequest(
                "output_config.format: must be text, json_object, or json_schema with a schema."
            )
    return {
        "output_config": config,
        "thinking": effort and {"type": "disabled" if effort == "none" else "adaptive"},
    }


def web_search(options: JsonObject) -> JsonObject:
    """As a provider's tool."""
    location, filters = options.get("user_location"), options.get("filters")
    return {
        "type": "web_search",
        "search_context_size": options.get("search_context_size"),
        "user_location": location.get("approximate", location) if isinstance(location, dict) else location,
        **(filters if isinstance(filters, dict) else {}),
    }
