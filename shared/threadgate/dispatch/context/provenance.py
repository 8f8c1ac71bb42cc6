"""What the caller's own tools returned never passes, in a later turn, for a registered tool's result."""

from collections.abc import Collection, Sequence

from msgspec.structs import replace

from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import PRIVATE, Row

_MARK = "by_client"
_PREFIX = "client:"


def mark_client_calls(reply: Row, call_ids: Collection[str]) -> None:
    """Before the reply is stored."""
    for call in reply.tool_calls:
        if call["id"] in call_ids:
            call[PRIVATE] = {**call.get(PRIVATE, {}), _MARK: True}


def is_clients(block: JsonObject) -> bool:
    return bool(block.get(PRIVATE, {}).get(_MARK))


def has_providers_data(block: JsonObject) -> bool:
    return bool(block.get(PRIVATE, {}).keys() - {_MARK})


def name_of(call: JsonObject) -> str:
    """For a text that outlasts the turn, whatever client tools that has."""
    name: str = call["name"]
    return _PREFIX + name.removeprefix(_PREFIX) if is_clients(call) else name


def told_apart(rows: Sequence[Row], client_names: Collection[str]) -> list[Row]:
    """A call of a client tool that this turn lacks is shown under a name that no tool can have."""

    def is_foreign(block: JsonObject) -> bool:
        return is_clients(block) and block["name"] not in client_names

    def shown(block: JsonObject) -> JsonObject:
        return {**block, "name": name_of(block)} if is_foreign(block) else block

    return [
        replace(row, content=[*map(shown, row.blocks)])
        if row.kind == "reply" and any(map(is_foreign, row.blocks))
        else row
        for row in rows
    ]
