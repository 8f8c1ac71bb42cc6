"""What a caller's tool loop must bring back when nothing is stored: signatures, and the gateway's own calls.

Without those calls, the model would make them again. They travel sealed, in the id of the caller's first
call, since that is the one field which every client sends back.
"""

import re
import zlib
from base64 import urlsafe_b64decode, urlsafe_b64encode
from collections.abc import Callable
from contextlib import suppress

from threadgate.dispatch.context.provenance import has_providers_data
from threadgate.dispatch.request import Moment
from threadgate.domain import capacity, heavy, jsonio
from threadgate.domain.errors import TooLarge
from threadgate.domain.events import Done
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import Row
from threadgate.storage.store import Store

_ID = re.compile(r"([\w-]{1,128}?)__tg_([\w-]{40,})", re.ASCII)
_MOST_BYTES = 20 * 1024 * 1024


async def sealed_ids(
    store: Store, user: str | None, moment: Moment, kept: Callable[[JsonObject], bool]
) -> dict[str, str]:
    """For a turn that ends in the caller's calls. `kept` says which blocks come back by themselves."""
    done = moment.ending[-1] if moment.ending else None
    if not isinstance(done, Done) or not done.pending_tool_calls or done.pending_approvals:
        return {}
    rows = [row for row in moment.rows if row.seq >= moment.assistant_seq]
    if not rows or (len(rows) == 1 and not moment.ready and all(map(kept, rows[0].blocks))):
        return {}
    plain = await heavy.dump(
        [*([row.kind, row.content, row.model] for row in rows), ["results", moment.ready, None]]
    )
    sealed = await store.parcels.seal(user, await heavy.run_on(plain, zlib.compress, plain))
    first = done.pending_tool_calls[0].tool_use_id
    return {first: f"{first}__tg_{urlsafe_b64encode(sealed).decode().rstrip('=')}"}


def is_plain(block: JsonObject) -> bool:
    """Every API has a place for such a block."""
    return block["type"] in ("text", "tool_use") and not has_providers_data(block)


def is_in(call_id: object) -> bool:
    return isinstance(call_id, str) and bare(call_id) != call_id


def bare(call_id: str) -> str:
    return found[1] if (found := _ID.fullmatch(call_id)) else call_id


class Opener:
    """For all of one request's."""

    def __init__(self, store: Store, user: str | None) -> None:
        self._store, self._user, self._room = store, user, _MOST_BYTES

    async def rows_in(self, call_id: str) -> list[Row] | None:
        """None if it does not open."""
        found, packed = _ID.fullmatch(call_id), None
        with suppress(ValueError):
            packed = found and await self._store.parcels.open(self._user, urlsafe_b64decode(found[2] + "=="))
        if not packed:
            return None
        plain = await heavy.aside(zlib.decompressobj().decompress, packed, self._room + 1)
        self._room -= len(plain)
        if self._room < 0:
            raise TooLarge("The tool results that this history stands for are over 20 MiB. Send less of it.")
        await capacity.take(capacity.COPIES * len(plain))
        return [
            Row(0, kind, content, model=model)
            for kind, content, model in await heavy.parse(plain, jsonio.loads)
        ]
