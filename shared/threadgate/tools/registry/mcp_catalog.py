"""The vendors' servers that the gateway knows, and which of them users may connect unregistered."""

from collections.abc import Mapping
from functools import cached_property
from hashlib import sha256
from pathlib import Path

from msgspec import Struct

from threadgate.domain import jsonio
from threadgate.domain.errors import InvalidRequest, Unavailable
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.tools import MCP, Tool
from threadgate.storage.records.tools.tools import SERVER_PREFIX
from threadgate.tools.auth.connections.methods import NAME
from threadgate.tools.kinds.mcp.config import ServerConfig

CATALOG = "THREADGATE_MCP_CATALOG"
OPEN = "THREADGATE_OPEN_CONNECTORS"
SLUG = "qlaud-mcp/"


class Connector(Struct, frozen=True):
    server: Tool
    """It as a per-user server. Its config is whole, so it is never shown."""
    config: ServerConfig
    is_open: bool


class McpCatalog:
    def __init__(self, env: Mapping[str, str]) -> None:
        self._changes = env.get(CATALOG, "")
        self._open = [_name(part) for part in env.get(OPEN, "*").lower().split(",") if part.strip()]
        if CATALOG in env or OPEN in env:
            self.connectors  # noqa: B018 - a bad setting stops the start, and not some later turn

    @cached_property
    def connectors(self) -> dict[str, Connector]:
        entries = jsonio.loads(Path(__file__).with_suffix(".json").read_bytes())
        for slug, changes in _read(self._changes).items():
            if not NAME.fullmatch(name := _name(slug)) or not isinstance(changes, dict | None):
                raise Unavailable(
                    f"{CATALOG}: '{slug[:64]}' must be letters, digits, _ or -, and hold an object or null."
                )
            entries[name] = None if changes is None else merged(entries.get(name) or {}, changes)
        connectors = {
            name: self._connector(name, entry) for name, entry in entries.items() if entry is not None
        }
        for name in self._open:
            if name not in connectors and self._open not in (["*"], ["none"]):
                raise Unavailable(
                    f"{OPEN}: '{name[:64]}' is not in the catalog. Write *, none, or a list of names."
                )
        return connectors

    def get(self, slug: str) -> Connector:
        if (connector := self.connectors.get(_name(slug))) is None:
            raise InvalidRequest("catalog_slug: is not in the catalog. GET /v1/mcp-catalog lists them.")
        return connector

    def _connector(self, name: str, entry: JsonObject) -> Connector:
        entry = {"vendor": name, **entry, "catalog_slug": SLUG + name}
        try:
            config = ServerConfig(entry, name)
            server_id = f"{SERVER_PREFIX}_{sha256(config.catalog_slug.encode()).hexdigest()[:32]}"
            server = config.applied_to(Tool(server_id, name, "", MCP, {}, entry, auth_mode="per_user"))
        except InvalidRequest as error:
            raise Unavailable(f"{CATALOG}: {error.message}") from None
        for unused in config.unused():
            raise Unavailable(f"{CATALOG}: {unused}")
        return Connector(server, config, config.connectable and (name in self._open or self._open == ["*"]))


def merged(config: JsonObject, changes: JsonObject) -> JsonObject:
    """Null removes a field. The objects that hold secrets merge by name, so that one can be changed alone."""
    result = {**config, **changes}
    for name in ("oauth", "config"):
        if isinstance(config.get(name), dict) and isinstance(changes.get(name), dict):
            result[name] = merged(config[name], changes[name])
    if changes.get("oauth") is True and isinstance(config.get("oauth"), dict):
        result["oauth"] = config["oauth"]
    return {name: value for name, value in result.items() if value is not None}


def _name(slug: str) -> str:
    return slug.strip().lower().removeprefix(SLUG)


def _read(setting: str) -> JsonObject:
    try:
        changes = jsonio.loads_untrusted(setting.removeprefix("\ufeff") or "{}")
    except ValueError as error:
        raise Unavailable(f"{CATALOG}: is not valid JSON ({error}). Check the shell's quoting.") from None
    if not isinstance(changes, dict):
        raise Unavailable(f"{CATALOG}: must be a JSON object, with an entry for each connector's name.")
    return changes
