"""An approval is for a tool as it was when the call was shown."""

import hashlib
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

from msgspec import Struct

from threadgate.domain import jsonio
from threadgate.domain.errors import ToolError, ToolErrorCode
from threadgate.domain.identity import ApiKey
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import Source
from threadgate.domain.tools import MCP, WEBHOOK, Tool
from threadgate.templating.redaction import REDACTED

_LISTING_FACTS = ("tools_cached", "tools_cache_at")


class ApprovalNeeded(Exception):
    """A valid tool call is waiting for a person. Nothing was sent."""

    def __init__(
        self, tools: Iterable[Tool], model_input: JsonObject, gated: Sequence[Tool], source: Source | None
    ) -> None:
        """Of the `tools` in the call, those that are `gated` are why it waits."""
        self.shown = _fingerprints(tools)
        self.input = model_input
        """What the person is shown."""
        self.gated = {tool.name: tool.id for tool in gated}
        self.for_operator = any(tool.approver == "operator" for tool in gated)
        self.source = source


class Verdict(Struct, frozen=True):
    """Who decided, and what, as the log has it."""

    approved: bool
    key_id: str
    key_name: str
    end_user_id: str | None
    by_operator: bool

    @classmethod
    def of(cls, key: ApiKey, approved: bool) -> Self:
        return cls(approved, key.id, key.name, key.end_user.id if key.end_user else None, key.is_operator)


class Approval(Struct, frozen=True):
    """A person has agreed to this very call."""

    shown: Mapping[str, str] | None = None
    """That of ApprovalNeeded."""
    asked_at: float = math.inf
    """With nothing shown, the approval is for any tool that has not changed since."""
    verdict: Verdict | None = None
    """None for an admin's test fire."""

    def covers(self, tool: Tool) -> bool:
        return tool.approver == "anyone" or self.verdict is None or self.verdict.by_operator

    def check(self, *tools: Tool) -> None:
        """Raises unless these are all the tools that were shown, unchanged."""
        if self.shown is None:
            changed = [tool.name for tool in tools if tool.updated_at > self.asked_at]
        else:
            now = _fingerprints(tools)
            changed = [name for name in {**now, **self.shown} if now.get(name) != self.shown.get(name)]
        if changed:
            raise ToolError(
                ToolErrorCode.POLICY_FAILED,
                f"Not run: '{changed[0]}' was changed while the call waited for approval, so no request was "
                "sent. Call it again if it is still wanted.",
            )


def as_shown(written: Any, sent: Any) -> Any:
    """Without the fields that are dropped, or a model could pass a call off as `"dry_run": true`."""
    if isinstance(written, dict) and isinstance(sent, dict):
        return {key: as_shown(inner, sent[key]) for key, inner in written.items() if key in sent}
    if isinstance(written, list) and isinstance(sent, list) and len(written) == len(sent):
        return [*map(as_shown, written, sent)]
    return written


def _fingerprints(tools: Iterable[Tool]) -> dict[str, str]:
    return {tool.name: _fingerprint(tool) for tool in tools}


def _fingerprint(tool: Tool) -> str:
    """Not changed by a new signing secret or a new listing, which leave the request as it was."""
    config = {name: value for name, value in tool.config.items() if name not in _LISTING_FACTS}
    # A secret can be part of a request, and no hash of one is stored. So then any change counts.
    is_public = tool.provider == MCP or (tool.provider == WEBHOOK and REDACTED not in config["webhook_url"])
    revision = None if is_public or tool.sealed is None else tool.revision
    facts = [tool.id, tool.description, tool.provider, tool.input_schema, config, tool.auth_mode, revision]
    facts += [tool.approver] if tool.approver != "anyone" else []
    return hashlib.sha256(jsonio.dump_bytes(facts)).hexdigest()[:32]
