"""A turn that takes the place of a user's row and of all that followed it.

Nothing here writes. It all goes in with the new row, so an edit that is refused changes nothing.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from msgspec import Struct
from msgspec.structs import replace

from threadgate.dispatch.calls.batch import DENIED, Batch
from threadgate.dispatch.context.lessons import Lessons
from threadgate.dispatch.context.outcomes import calls_made
from threadgate.dispatch.steps.running import Running
from threadgate.domain import capacity, heavy
from threadgate.domain.errors import InvalidRequest
from threadgate.domain.messages import Content, Row, Thread
from threadgate.storage.records.threads.gaps import Gaps
from threadgate.storage.records.threads.notes import LostRow
from threadgate.storage.records.threads.threads import thread_key
from threadgate.storage.records.threads.undone import Undone, with_note
from threadgate.storage.store import Store
from threadgate.storage.table.interface import Item, Update


class Edit(Struct):
    store: Store
    thread: Thread
    kept: Thread
    """The thread, as far as the model is still to see it."""
    gaps: Gaps
    seq: int
    content: Content
    undone: Undone
    last: Row
    """The thread's last row, whose calls may be open."""
    learned: str | None

    @classmethod
    async def find(cls, store: Store, thread: Thread, seq: int, content: Content | None) -> Self:
        """`thread` is as the lease found it."""
        gaps, content = await check_edit(store, thread, seq, content)
        undone, learned = Undone(), None
        previous: Item = {}
        async with store.rows.items(thread, seq, thread.last_seq) as items:
            async for item in items:
                if "undone" in item:
                    undone.take_over(item["undone"])
                if item["kind"] == "results":
                    with _briefly():
                        reply, results = await store.rows.load(previous), await store.rows.load(item)
                        await heavy.run(_note_calls, undone, reply, results)
                previous, learned = item, item.get("learned", learned)
        [end] = gaps.standing(1, seq - 1, descending=True, limit=1) or [0]
        kept = replace(thread, last_seq=end, summary_seq=await store.summaries.before(thread, seq))
        return cls(store, thread, kept, gaps, seq, content, undone, await store.rows.load(previous), learned)

    async def begin(self, turn: Running, left: Batch | None, label: str | None) -> None:
        """Calls that were left open get their results first, as for any new message, and then go too."""
        journal, seq = turn.journal, self.thread.last_seq + 1
        if left is not None:
            journal.add(results := await left.close(DENIED), journal.state.end_pause())
            await heavy.run(_note_calls, self.undone, left.reply, results)
            seq += 1
        row = Row(seq, "input", self.content, replaces=self.seq, undone=self.undone.stored(), label=label)
        writes = self.store.gaps.superseding(self.thread, self.gaps, self.seq, seq - 1)
        if self.kept.summary_seq != self.thread.summary_seq:
            key = thread_key(self.store.account, self.thread.id)
            writes.append(Update(key, {"summary_seq": self.kept.summary_seq}))
        journal.add(row, *writes, *self.store.previews.after(self.thread, row))
        await heavy.run(turn.window.add, with_note(row))
        # The ids of superseded calls are not known, and an approval of one must not fit a new call.
        turn.window.has_all_ids = False
        if self.learned:
            turn.window.lessons = Lessons([Row(1, "reply", [], learned=self.learned)])


async def check_edit(store: Store, thread: Thread, seq: int, content: Content | None) -> tuple[Gaps, Content]:
    """The thread's gaps, and the content to send: with none given, the row's own. It needs no lease."""
    if seq > thread.last_seq:
        raise _refusal(f"there is no row {seq}, since the thread has {thread.last_seq}")
    if seq in (gaps := await store.gaps.of(thread)):
        raise _refusal(f"row {seq} has been superseded already")
    if (item := await store.rows.item(thread.id, seq))["kind"] != "input":
        whose = "the model's" if item["kind"] == "reply" else "a set of tool results"
        raise _refusal(f"row {seq} is {whose}")
    if content is None:
        if isinstance(row := await store.rows.load(item), LostRow):
            raise InvalidRequest(f"content: is required, since that of row {seq} was lost from storage.")
        content = row.content
    return gaps, content


def _note_calls(undone: Undone, reply: Row, results: Row) -> None:
    for call in calls_made(reply, results):
        if call.outcome:
            undone.add(call.name, call.input, call.outcome)


@contextmanager
def _briefly() -> Iterator[None]:
    """The memory that the block claims is given back at its end."""
    claim = capacity.current()
    held = claim.held if claim else 0
    yield
    if claim:
        claim.give(max(claim.held - held, 0))


def _refusal(problem: str) -> InvalidRequest:
    return InvalidRequest(f"replace_from_seq: {problem}. Name one of the user's messages, by its seq.")
