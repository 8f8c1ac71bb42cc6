"""What is kept of a stored response beside its rows: its settings and its outcome."""

from collections.abc import Callable, Sequence
from typing import Self

from msgspec import Struct, convert, to_builtins

from threadgate.api.dialects.common.stored import stored_between
from threadgate.api.dialects.responses.ids import thread_of_response
from threadgate.api.dialects.responses.items import Items, served_in, words_of
from threadgate.api.dialects.responses.telling import RUNNING, ResponseTeller, outcome
from threadgate.api.endpoint import Caller
from threadgate.dispatch.bookkeeping.scribe import DIED
from threadgate.dispatch.request import Moment
from threadgate.domain.errors import NotFound
from threadgate.domain.events import ApprovalRequired, Done, Failed, ResultRequired
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import Usage
from threadgate.storage.records.threads.lease import holder_of
from threadgate.storage.table.interface import Item


class Record(Struct):
    head: JsonObject
    client_tools: Sequence[str]
    system: Sequence[JsonObject]
    """Of the system messages so far, which unlike `instructions` hold for the responses that follow."""
    open_seq: int
    """Where the thread ended before it."""
    decided: Sequence[str]
    """The calls at that row which it sent or denied."""
    made_thread: bool
    turn: str = ""
    first_seq: int = 0
    """Of its first model message, or where that would have been."""
    last_seq: int = 0
    outcome: JsonObject | None = None
    approvals: Sequence[ApprovalRequired] = ()
    pending: Sequence[ResultRequired] = ()
    sealed_ids: dict[str, str] = {}

    @classmethod
    async def find(cls, caller: Caller, response_id: str, field: str = "") -> tuple[Caller, Self]:
        """With the caller, whose `thread` is then the response's."""
        try:
            caller = await caller.at(thread_of_response(response_id))
            stored = await caller.store.attached.get(caller.thread.id, response_id)
        except NotFound:
            stored = None
        if stored is None:
            raise NotFound(f"{field}No such response: the id is wrong, it was not stored, or it was deleted.")
        record = convert(stored, cls)
        if record.outcome is None and holder_of(caller.opening.thread) != record.turn:
            # Its outcome goes in with the release of its lease, so one that has neither has died.
            caller = await caller.at(caller.thread.id)
            record = convert(await caller.store.attached.get(caller.thread.id, response_id) or stored, cls)
            if record.outcome is None and holder_of(caller.opening.thread) != record.turn:
                record.outcome = outcome(Usage(), None, DIED, is_cancelled=False)
                record.last_seq = await record.last_while(
                    caller, lambda row: row.get("lease_id") == record.turn
                )
        if record.outcome is None:
            record.last_seq = caller.thread.last_seq
        elif record.last_seq > caller.thread.last_seq:
            caller = await caller.at(caller.thread.id)
        return caller, record

    def note(self, moment: Moment) -> bool:
        """Whether there is something new to store."""
        is_first, self.turn = not self.turn, moment.turn
        self.first_seq = max(moment.assistant_seq, self.open_seq + 1)
        self.last_seq = moment.rows[-1].seq if moment.rows else self.open_seq
        if moment.ending and isinstance(done := moment.ending[-1], Done):
            error = next((each.error for each in moment.ending if isinstance(each, Failed)), None)
            stop_reason = "max_tokens" if done.hit_max_iterations else done.message.get("stop_reason")
            self.outcome = outcome(done.usage, stop_reason, error, is_cancelled=done.cancelled)
            self.approvals, self.pending = done.pending_approvals, done.pending_tool_calls
        return is_first or bool(moment.ending)

    def stored(self) -> JsonObject:
        return dict(to_builtins(self))

    def teller(self, thread_id: str, after: int = -1) -> ResponseTeller:
        teller = ResponseTeller(self.head, thread_id, self.client_tools, self.open_seq, after)
        teller.outcome, teller.sealed_ids = self.outcome, self.sealed_ids
        return teller

    async def whole(self, caller: Caller) -> JsonObject:
        thread, waiting = caller.thread, {each.tool_use_id for each in self.approvals}
        output: list[JsonObject] = []
        first = self.open_seq if self.decided else self.first_seq
        async for stored in stored_between(caller.store, thread, first, self.last_seq, superseded=True):
            served = served_in(stored, thread.id)
            if stored.row.seq < self.first_seq:
                output += [item for id, item in served.items() if id in self.decided]
            elif stored.row.kind == "reply":
                output += [
                    *words_of(stored, thread.id),
                    *(item for id, item in served.items() if id not in waiting),
                ]
        items = Items(thread.id, self.last_seq)
        output += [items.approval(each.tool_use_id, each.name, each.input) for each in self.approvals]
        output += [
            items.function_call(each.tool_use_id, each.name, each.input, self.sealed_ids)
            for each in self.pending
        ]
        return {**self.head, **(self.outcome or RUNNING), "output": output}

    async def last_while(self, caller: Caller, belongs: Callable[[Item], bool]) -> int:
        """Where the rows end that follow its own."""
        last = self.last_seq
        async with caller.store.rows.items(
            caller.thread, last + 1, caller.thread.last_seq, page=50, superseded=True
        ) as items:
            async for item in items:
                if not belongs(item):
                    break
                last = item["seq"]
        return last
