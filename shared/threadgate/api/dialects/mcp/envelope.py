"""JSON-RPC over HTTP: by revision 2026-07-28, which has no handshake, and by those before it."""

from base64 import b64decode
from contextlib import suppress
from typing import Any

from starlette.datastructures import Headers

from threadgate.api.responses import status_of
from threadgate.domain.errors import ThreadgateError
from threadgate.domain.jsonio import JsonObject

CURRENT = "2026-07-28"
WITH_HANDSHAKE = ("2025-11-25", "2025-06-18", "2025-03-26")
INVALID_REQUEST, NO_SUCH_METHOD, INVALID_PARAMS, INTERNAL = -32600, -32601, -32602, -32603
_HEADER_MISMATCH, _UNSUPPORTED_VERSION = -32020, -32022
_VERSION, _CAPABILITIES = (
    "io.modelcontextprotocol/protocolVersion",
    "io.modelcontextprotocol/clientCapabilities",
)


class RpcError(Exception):
    def __init__(self, code: int, message: str, data: JsonObject | None = None) -> None:
        self.code, self.message, self.data = code, message, data

    def body(self, id: Any) -> JsonObject:
        error = {"code": self.code, "message": self.message, **({"data": self.data} if self.data else {})}
        return {"jsonrpc": "2.0", "id": id, "error": error}


def error_body(error: ThreadgateError) -> JsonObject:
    """For a request that is refused before it is read."""
    return RpcError(INVALID_REQUEST if status_of(error) < 500 else INTERNAL, error.message).body(None)


def is_current(headers: Headers, params: JsonObject) -> bool:
    meta = params.get("_meta")
    version = headers.get("mcp-protocol-version", WITH_HANDSHAKE[0]).strip()
    return version not in WITH_HANDSHAKE or (isinstance(meta, dict) and _VERSION in meta)


def check_current(headers: Headers, method: str, params: JsonObject) -> None:
    """A proxy may go by the headers, so they must say what the body does."""
    meta = params.get("_meta")
    if not (isinstance(meta, dict) and isinstance(meta.get(_VERSION), str) and _CAPABILITIES in meta):
        raise RpcError(INVALID_PARAMS, f"params._meta must have {_VERSION} and {_CAPABILITIES}.")
    expected = {"MCP-Protocol-Version": meta[_VERSION], "Mcp-Method": method}
    if method == "tools/call" and "name" in params:
        expected["Mcp-Name"] = params["name"]
    for name, value in expected.items():
        if [*map(_decoded, headers.getlist(name))] != [value]:
            raise RpcError(_HEADER_MISMATCH, f"The header {name} is missing, or does not match the body.")
    if meta[_VERSION] != CURRENT:
        data = {"supported": [CURRENT], "requested": meta[_VERSION]}
        raise RpcError(_UNSUPPORTED_VERSION, "This revision of the protocol is not supported.", data)


def _decoded(value: str) -> str:
    value = value.strip()
    if value.startswith("=?base64?") and value.endswith("?="):
        with suppress(ValueError):
            return b64decode(value[9:-2], validate=True).decode()
    return value
