"""Changing a thread's rows without calling a model, for an app that uses a thread as plain storage."""

from collections.abc import Callable, Mapping, Sequence

from msgspec.structs import replace

from threadgate.dispatch.calls import trust
from threadgate.dispatch.calls.batch import DENIED, Batch
from threadgate.dispatch.steps.deciding import check_may_go_on
from threadgate.dispatch.steps.sequel import brought, give_results
from threadgate.domain.errors import Conflict
from threadgate.domain.identity import ApiKey
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import Row
from threadgate.storage.records.threads.previews import preview_in
from threadgate.storage.records.threads.threads import thread_key
from threadgate.storage.store import Store
from threadgate.storage.table.interface import Item, Update, Write

MAX_ROWS = 24
"""That one write adds to a thread. So many of the largest fit in a transaction."""


async def append(
    store: Store, key: ApiKey, thread_id: str, results: Mapping[str, JsonObject], rows: Sequence[Row]
) -> list[Row]:
    """`results` are for the calls that are open, of which the rest are closed as by a new turn."""
    lease, state = store.lease(thread_id), store.turn_state(thread_id)
    thread = await lease.acquire()
    try:
        last = await store.rows.get(thread_id, thread.last_seq)
        left = await Batch.left_open(last, state) if last else None
        if left and left.paused and results:
            check_may_go_on(key, left.paused)
        give_results(left, results)
        rows = [*([await left.close(DENIED)] if left else []), *rows]
        added = [replace(row, seq=seq) for seq, row in enumerate(rows, thread.last_seq + 1)]
        inputs = [row for row in added if row.kind == "input"]
        for source in (brought(added), *map(trust.in_input, inputs)):
            lease.marking.note(source)
        writes = [state.end_pause(), *(store.previews.after(thread, inputs[0]) if inputs else ())]
        for at in range(0, len(added), MAX_ROWS):
            await lease.commit(
                added[at : at + MAX_ROWS], () if at else writes, release=at + MAX_ROWS >= len(added)
            )
        return added
    finally:
        await lease.release()


async def rewrite(store: Store, thread_id: str, seq: int, change: Callable[[list[Row]], list[Row]]) -> None:
    """`change` is given the row, and the results of its calls. A summary that covers them is made again."""
    lease = store.lease(thread_id)
    thread = await lease.acquire()
    try:
        if seq == thread.last_seq and await store.turn_state(thread_id).pause():
            raise Conflict("A turn is waiting for this message's calls. Answer them, or cancel it, first.")
        rows = [row for at in (seq, seq + 1) if (row := await store.rows.get(thread_id, at))]
        changed = change([row for row in rows if row.seq == seq or row.kind == "results"])
        own: Item = preview_in(changed) if thread.preview_seq == seq else {}
        if thread.summary_seq >= seq:
            own["summary_seq"] = await store.summaries.before(thread, seq)
        writes: list[Write] = [await store.rows.prepare(thread_id, row, lease.id) for row in changed]
        await lease.commit([], [*writes, Update(thread_key(store.account, thread_id), own)], release=True)
    finally:
        await lease.release()
