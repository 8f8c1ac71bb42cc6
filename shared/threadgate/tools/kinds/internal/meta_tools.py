"""The four meta-tools, as the model is told of them. Nothing here depends on what is registered."""

from threadgate.domain.jsonio import JsonObject
from threadgate.domain.tools import Tool

MAX_CALLS = 20


def _declare(name: str, description: str, required: list[str], **properties: JsonObject) -> Tool:
    schema = {"type": "object", "properties": properties, **({"required": required} if required else {})}
    # Whatever they pass on from another tool is judged as that tool's.
    return Tool(name, name, description, "threadgate/meta", schema, trusted_output=True)


_NAME = {"type": "string", "maxLength": 256}
_NAMES = {"type": "array", "items": _NAME, "maxItems": MAX_CALLS}

SEARCH = _declare(
    "qlaud_search_tools",
    "Find tools for a task. Use it whenever the user asks for an action or for data that you do not have. "
    "results are ready to use. available_connectors are services that the user can connect with "
    "qlaud_manage_connections.",
    ["intent"],
    intent={
        "type": "string",
        "maxLength": 1000,
        "description": "Keywords for the action and the service, such as 'create linear issue'. "
        "Empty lists what there is.",
    },
    limit={"type": "integer", "minimum": 1, "description": "10 by default, and at most 50."},
)
SCHEMAS = _declare(
    "qlaud_get_tool_schemas",
    "Get the full description and input schema of tools that a search found, before calling them.",
    [],
    tools={**_NAMES, "description": "Their exact names."},
)
EXECUTE = _declare(
    "qlaud_multi_execute",
    "Call tools that a search found; they cannot be called directly. The calls run at the same time, so "
    "make one that depends on another's result in a later step.",
    ["calls"],
    calls={
        "type": "array",
        "minItems": 1,
        "maxItems": MAX_CALLS,
        "items": {
            "type": "object",
            "properties": {
                "tool": _NAME,
                "args": {"type": "object", "description": "The tool's input.", "additionalProperties": True},
            },
            "required": ["tool"],
            "additionalProperties": False,
        },
    },
)
CONNECTIONS = _declare(
    "qlaud_manage_connections",
    "Manage the user's own accounts with services. connect gives a connect_url: show it to the user, who "
    "signs in there, and go on once they say that they have. Never ask for a key or password in the chat.",
    ["action"],
    action={"type": "string", "enum": ["list", "status", "connect", "disconnect"]},
    tool={**_NAME, "description": "A connector's or tool's name. Needed except for list."},
)

META_TOOLS = (SEARCH, SCHEMAS, EXECUTE, CONNECTIONS)
