"""The messages of another API's request, once they are in Anthropic's blocks, made into rows."""

from collections.abc import Sequence
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from threadgate.api.access.agents import check_plain
from threadgate.api.dialects.common import parcels
from threadgate.api.endpoint import Caller
from threadgate.api.requests.history import MAX_MESSAGES, is_blank, reply_blocks, result_block, users_own
from threadgate.dispatch.context.provenance import mark_client_calls
from threadgate.dispatch.plan import taken_names
from threadgate.domain import heavy, jsonio
from threadgate.domain.errors import InvalidRequest
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import Row, blocks_of, text_of, tool_result
from threadgate.templating.placeholders import loosely

NO_RESULT = "[This call has no result.]"
_OPENING = "[The conversation begins.]"


class Part(Struct):
    """One message."""

    place: str
    role: Literal["user", "assistant"]
    blocks: list[JsonObject]
    known: Sequence[Row] = ()
    """The gateway's own record of it: rows that end in a reply, and the results that this has already."""
    by_client: bool = True
    """Its calls are of the caller's own tools."""
    thoughts: Sequence[JsonObject] = ()
    author: str | None = None
    """The model that is to get those back."""
    label: str | None = None


class History(Struct):
    rows: list[Row] = []
    results: dict[str, JsonObject] = {}
    """For calls that come before the `rows`."""


def call_block(call_id: object, name: object, arguments: object, place: str) -> JsonObject:
    """Clients send back whatever a model wrote, and a history that has broken arguments must stay usable."""
    if not (isinstance(call_id, str) and call_id and isinstance(name, str) and name):
        raise InvalidRequest(f"{place}: needs the call's id and the function's name, as strings.")
    given = arguments or {}
    if isinstance(given, str):
        try:
            given = jsonio.loads_untrusted(given)
        except ValueError:
            given = arguments
    return {
        "type": "tool_use",
        "id": call_id,
        "name": name,
        "input": given if isinstance(given, dict) else {"arguments": given},
    }


async def history_of(
    caller: Caller,
    user: str | None,
    parts: Sequence[Part],
    client_tools: Sequence[JsonObject] = (),
    *,
    is_first: bool,
    may_stay_open: bool = False,
) -> History:
    """With `is_first`, no row comes before these. With `may_stay_open`, calls need no results."""
    if len(parts) > MAX_MESSAGES:
        raise InvalidRequest(f"There are over {MAX_MESSAGES:,} messages. Send fewer.")
    await _open_parcels(parcels.Opener(caller.store, user), parts)
    builder = _Builder(caller.key.agents is not None, is_first, may_stay_open)
    history = await heavy.run(builder.build, parts)
    own = {tool["name"] for tool in client_tools}
    if not caller.key.is_operator and (called := {n: at for n, at in builder.called.items() if n not in own}):
        taken = await taken_names(caller.gateway.registry)
        for name, place in called.items():
            if loosely(name.replace("/", "")) in taken:
                raise InvalidRequest(
                    f"{place}: has a call of the gateway's tool '{name}', which this caller cannot bring. "
                    "Leave it out, or continue a stored conversation."
                )
    return history


async def _open_parcels(opener: parcels.Opener, parts: Sequence[Part]) -> None:
    last = next((part for part in reversed(parts) if part.role == "assistant"), None)
    for part in parts:
        for at, block in enumerate(part.blocks):
            match block:
                case {"type": "tool_use", "id": str(id)} if id != (bare := parcels.bare(id)):
                    part.blocks[at], part.known = (
                        {**block, "id": bare},
                        await opener.rows_in(id) or part.known,
                    )
                    if part is last and not part.known:
                        raise InvalidRequest(
                            f"{part.place}: the id of the call '{bare}' was changed, or is from another end "
                            "user or gateway. Send it back whole, with the same user."
                        )
                case {"type": "tool_result", "tool_use_id": str(id)}:
                    part.blocks[at] = {**block, "tool_use_id": parcels.bare(id)}


class _Builder:
    def __init__(self, is_restricted: bool, is_first: bool, may_stay_open: bool) -> None:
        self.called: dict[str, str] = {}
        """Each tool that only the caller says was called, with where."""
        self._is_restricted, self._is_first, self._may_stay_open = is_restricted, is_first, may_stay_open
        self._history = History()
        self._open: dict[str, JsonObject | None] = {}
        self._opened_at = ""

    def build(self, parts: Sequence[Part]) -> History:
        for part in parts:
            (self._reply if part.role == "assistant" else self._said)(part)
        if not self._may_stay_open or any(self._open.values()):
            self._close()
        return self._history

    def _reply(self, part: Part) -> None:
        told = part.known[-2].blocks if part.known else part.blocks
        ids = [
            block.get("id") for block in told if isinstance(block, dict) and block.get("type") == "tool_use"
        ]
        if ids and all(isinstance(id, str) and self._open.get(id, True) is None for id in ids):
            return  # a call that came in a parcel, sent back after the result of the one before it
        rows, ready = [*part.known[:-1]], part.known[-1].blocks if part.known else []
        if not part.known:
            if not (blocks := reply_blocks(part.blocks, part.place)):
                return
            rows = [reply := Row(0, "reply", [*part.thoughts, *blocks], model=part.author)]
            self.called |= {call["name"]: part.place for call in reply.tool_calls}
            mark_client_calls(reply, [call["id"] for call in reply.tool_calls] if part.by_client else ())
            if self._open and not any(self._open.values()):  # one message, sent as several
                earlier = self._history.rows.pop()
                rows, self._open = [replace(earlier, content=[*earlier.blocks, *reply.blocks])], {}
        self._close()
        if self._is_first and not self._history.rows:  # such as a greeting
            self._history.rows.append(Row(0, "input", _OPENING))
        self._history.rows += rows
        self._open = dict.fromkeys(call["id"] for call in rows[-1].tool_calls)
        if len(self._open) < len(rows[-1].tool_calls):
            raise InvalidRequest(f"{part.place}: two calls of one message have the same id. Change one.")
        self._open |= {result["tool_use_id"]: result for result in ready}
        self._opened_at = part.place

    def _said(self, part: Part) -> None:
        said = []
        for block in part.blocks:
            if isinstance(block, dict) and block.get("type") == "tool_result":
                self._result(block, part.place)
            else:
                said.append(users_own(block, f"{part.place}: a block"))
        if self._is_restricted:
            check_plain(said, part.place)
        if not is_blank(said):
            self._close()
            self._history.rows.append(Row(0, "input", said, label=part.label))

    def _result(self, block: JsonObject, place: str) -> None:
        waiting = self._open if self._history.rows or self._is_first else None
        call_id = block.get("tool_use_id")
        if not isinstance(call_id, str) or (waiting is not None and call_id not in waiting):
            raise InvalidRequest(f"{place}: is the result of no call in the message before it. Check its id.")
        results: dict[str, JsonObject] | dict[str, JsonObject | None] = waiting or self._history.results
        if results.get(call_id):
            raise InvalidRequest(f"{place}: is a second result for '{call_id[:128]}'. Remove one.")
        results[call_id] = result = result_block(block, f"{place}: the result")
        if isinstance(parts := result["content"], list) and all(part["type"] == "text" for part in parts):
            result["content"] = text_of(parts)
        if self._is_restricted:
            check_plain(blocks_of(result["content"]), place)

    def _close(self) -> None:
        for call_id in (
            id for id, result in self._open.items() if result is None and not self._may_stay_open
        ):
            raise InvalidRequest(
                f"{self._opened_at}: the call '{call_id}' has no result. Add one, or leave the call out."
            )
        if self._open:
            results = [
                result or tool_result(id, NO_RESULT, is_error=True) for id, result in self._open.items()
            ]
            self._history.rows.append(Row(0, "results", results))
        self._open = {}
