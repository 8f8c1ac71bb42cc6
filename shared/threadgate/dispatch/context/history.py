"""Loading the end of a thread."""

import asyncio
from collections.abc import Sequence
from functools import partial

from msgspec import Struct

from threadgate.domain.messages import Row, Thread
from threadgate.storage.records.threads.summaries import Summary
from threadgate.storage.store import Store

WINDOW_ROWS = 50
OLDER_ROWS = 400
"""So many may stand between the summary and the window."""
MAX_BYTES = 20 * 1024 * 1024
"""With a new turn of the largest size, this keeps a request under Anthropic's 32 MB."""
_LONGEST_EXCHANGE = 1001
_MOST_ROWS = 600
"""More than a thread has after its summary, unless summaries have fallen behind."""
_LAST_ROWS = 3
"""Read even if the summary covers them, for the calls that they leave open and for what was learnt."""


class History(Struct, frozen=True):
    rows: Sequence[Row] = ()
    """Oldest first."""
    summary: Summary | None = None
    unread_seq: int = 0
    """Up to this, there are rows that were not read."""


async def load_history(store: Store, thread: Thread, *, summarized: bool) -> History:
    """The summary and the rows after it, or else only those that a window can draw on."""
    if not (summarized and thread.summary_seq):
        return await _from(store, thread, 1, _MOST_ROWS if summarized else WINDOW_ROWS)
    first = max(min(thread.summary_seq + 1, thread.last_seq - _LAST_ROWS + 1), 1)
    summary, history = await asyncio.gather(
        store.summaries.current(thread), _from(store, thread, first, _MOST_ROWS)
    )
    # A fork has only the newest summaries, so an edit may go back to one that is then made again.
    return History(history.rows, summary, max(history.unread_seq, 0 if summary else first - 1))


async def _from(store: Store, thread: Thread, first: int, limit: int) -> History:
    newest = partial(store.rows.read, thread, first, descending=True, max_bytes=MAX_BYTES)
    page = await newest(thread.last_seq, limit=limit)
    rows = page.rows[::-1]
    if not page.has_more:
        return History(rows)
    if start := next((row for row in rows if row.kind == "input"), None):
        return History(rows, unread_seq=start.seq - 1)
    # One exchange is longer than what is read. Dropping it would hide from the model what it has just
    # done, so it keeps its question and its newest steps.
    older = (await newest(rows[0].seq - 1, limit=_LONGEST_EXCHANGE)).rows
    question = [row for row in older if row.kind == "input"][:1]
    steps = [at for at, row in enumerate(rows) if row.kind == "reply" and len(rows) - at < WINDOW_ROWS - 1]
    if not steps:  # its last results are all that there was room for, and they need their calls
        rows, steps = [*older[:1], *rows], [0]
    return History([*question, *rows[steps[0] :]], unread_seq=rows[steps[0]].seq - 1)
