"""The fields that several kinds of tool have: limits, locks and headers."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from threadgate.domain import jsonio
from threadgate.domain.errors import InvalidRequest
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.tools import MCP, Tool
from threadgate.templating.headers import CONTROL, HEADER_NAME, is_structural
from threadgate.tools.config.fields import Fields
from threadgate.tools.config.stringified import json_field
from threadgate.tools.inputs.locks import Locks

SHORT_SECRET = 8


class Limits(dict[str, int]):
    """Whole numbers, each with a default and a ceiling that it is clamped to."""

    def __init__(
        self, config: JsonObject, bounds: Mapping[str, tuple[int, int]], prefix: str = "config."
    ) -> None:
        self._prefix = prefix
        self._asked = {
            name: _number(config.get(name), prefix + name, usual) for name, (usual, _) in bounds.items()
        }
        super().__init__({name: min(self._asked[name], most) for name, (_, most) in bounds.items()})

    def warnings(self) -> Iterator[str]:
        for name, used in self.items():
            if self._asked[name] > used:
                yield f"{self._prefix}{name} is above its ceiling, so {used} is used."


def _number(value: Any, place: str, default: int) -> int:
    if value is None or value == "":
        return default
    digits = re.fullmatch(r"\s*([0-9]{1,30})(\.0)?\s*", str(value))
    if not digits or not int(digits[1]):
        raise InvalidRequest(f'{place}: must be a positive whole number in digits only, such as "{default}".')
    return int(digits[1])


def locks_of(config: JsonObject) -> Locks:
    """From `lock_input_fields`, whether it is JSON or a string that holds JSON."""
    locks = config.get("lock_input_fields")
    return Locks.parse(json_field(config, "lock_input_fields") if isinstance(locks, str) else locks)


def check_limits(tool: Tool) -> None:
    """Each of these would look like a limit, and be none."""
    is_gated = tool.config.get("requires_approval") if tool.provider == MCP else tool.requires_approval
    if tool.approver == "operator" and not is_gated:
        raise InvalidRequest("approver: has no effect without requires_approval. Set that too.")
    if tool.rate_limit_scope == "end_user" and tool.rate_limit_per_minute is None:
        raise InvalidRequest("rate_limit_scope: has no effect without rate_limit_per_minute. Set that too.")


def header_name(fields: Fields, name: str) -> str:
    header = fields.text(name)
    if not HEADER_NAME.fullmatch(header) or is_structural(header):
        raise fields.invalid(name, "must be the name of a header that can carry a key, such as X-API-Key.")
    return header


def header_value(fields: Fields, name: str, default: str | None = None) -> str:
    value = fields.text(name, default)
    if CONTROL.search(value) or not value.isascii():
        raise fields.invalid(name, "goes in a header, so it must be ASCII with no line break. Copy it again.")
    return value


def leaves(value: Any) -> list[str]:
    """Every string and number within `value`, as text."""
    if isinstance(value, dict | list):
        items = value.values() if isinstance(value, dict) else value
        return [leaf for item in items for leaf in leaves(item)]
    return [] if value is None or value == "" or isinstance(value, bool) else [jsonio.as_text(value)]
