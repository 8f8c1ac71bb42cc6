"""POST /v1/responses: which thread a response goes on, and starting its turn there."""

import time
from collections.abc import Sequence
from contextlib import suppress

from msgspec.structs import replace
from starlette.responses import Response

from threadgate.api.dialects.common.answering import (
    OnSave,
    guard_against_retries,
    reader_for,
    start,
    without_thread,
)
from threadgate.api.dialects.common.history import History, Part, history_of
from threadgate.api.dialects.common.parcels import sealed_ids
from threadgate.api.dialects.common.settings import Asked, named_user, no_thread, spec_of
from threadgate.api.dialects.common.stored import Stored
from threadgate.api.dialects.responses import conversations
from threadgate.api.dialects.responses.ids import ItemId, new_response_id, tag_of
from threadgate.api.dialects.responses.inputs import Input, known_part
from threadgate.api.dialects.responses.reading import replay
from threadgate.api.dialects.responses.records import Record
from threadgate.api.dialects.responses.request import NewResponse
from threadgate.api.dialects.responses.telling import ERRORS, RUNNING, ResponseTeller
from threadgate.api.endpoint import Caller
from threadgate.api.readers import Reader
from threadgate.api.responses import Json
from threadgate.dispatch.amending import MAX_ROWS
from threadgate.dispatch.request import Moment, Sequel, Spec
from threadgate.domain import heavy
from threadgate.domain.errors import Cancelled, Conflict, InvalidRequest, ThreadgateError, Unavailable
from threadgate.domain.events import Event, Started
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import Thread
from threadgate.storage.records.threads.belongings import refs_in
from threadgate.storage.records.threads.turn_state import waiting_calls
from threadgate.storage.table.interface import Write

_NO_LIMIT = 10**9


async def create_response(caller: Caller[NewResponse]) -> Response:
    body = await caller.body()
    body.check(is_restricted=caller.key.agents is not None)
    is_linked = body.conversation or body.previous_response_id
    given = await heavy.run(Input.read, body.input, "input", "sequel" if is_linked else "history")
    user = named_user(caller, body.user, body.safety_identifier)
    creation = _Creation(caller, body, given, user)
    if not body.store:
        return await creation.unstored()
    creation.on_save = [await guard_against_retries(caller, user, body)]
    if body.previous_response_id:
        return await creation.after(body.previous_response_id)
    if body.conversation_id is not None:
        return await creation.in_conversation(body.conversation_id)
    if given.verdicts:  # the caller keeps the history itself, but the call waits on a thread
        return await creation.on(await caller.at(next(iter(given.verdicts)).thread_id))
    return await creation.anew()


class _Unread(Reader):
    """Of a turn in the background, whose readers follow its log."""

    def _take(self, event: Event) -> None: ...

    async def _respond(self) -> Response:
        return Response()


class _Creation:
    def __init__(self, caller: Caller, body: NewResponse, given: Input, user: str | None) -> None:
        self.on_save: list[OnSave] = []
        self._caller, self._body, self._given, self._user = caller, body, given, user
        self._refs: list[str] = []
        self._system = given.system if caller.key.agents is None else []

    async def unstored(self) -> Response:
        caller, body = self._caller, self._body
        if self._given.verdicts:
            raise InvalidRequest("store: must be true to answer an approval request.")
        spec = await self._spec(thread := no_thread(caller, self._user))
        teller = ResponseTeller(self._head(thread), thread.id, [tool["name"] for tool in spec.client_tools])
        parts = await self._given.parts(caller, None)
        await self._given.end_waits(caller)
        return await without_thread(caller, body, thread, spec, parts, teller, ERRORS, stream=body.stream)

    async def anew(self) -> Response:
        caller, store, draft = self._caller, self._caller.store, no_thread(self._caller, self._user)
        spec = await self._spec(draft)
        rows = (await self._history(draft, spec, [])).rows
        # What came before the last message may be too much for one write.
        split = max(at for at, row in enumerate(rows) if row.kind != "results") if len(rows) > MAX_ROWS else 0
        if split:
            earlier = [replace(row, seq=seq) for seq, row in enumerate(rows[:split], 1)]
            thread = await store.drafts.with_rows(
                store.threads.new(caller.key, draft.end_user, None), earlier
            )
        else:
            thread = await store.threads.create(caller.key, draft.end_user)
        if len(rows) > 1:  # a caller that brings it all each time would pay for a summary each time
            spec = replace(spec, older_tokens=spec.older_tokens and _NO_LIMIT)
        return await self._run(thread, Sequel(spec, rows[split:]), is_new=True)

    async def in_conversation(self, id: str) -> Response:
        caller = await conversations.for_user(
            await conversations.find(self._caller, id, "conversation: "), self._user
        )
        kept = await conversations.Conversation.of(caller)
        if kept.instruct(self._system):
            write = await kept.write(caller)

            async def keep(moment: Moment) -> Sequence[Write]:
                return [] if moment.ending else [write]

            self.on_save.append(keep)
        self._system = kept.system
        return await self.on(caller)

    async def after(self, response_id: str) -> Response:
        caller, previous = await Record.find(self._caller, response_id, "previous_response_id: ")
        if previous.outcome is None:
            raise InvalidRequest(
                "previous_response_id: that response is still running. Wait for it, or cancel it."
            )
        self._system = conversations.joined(previous.system, self._system)
        if self._user and caller.thread.end_user.id is None:  # others may go on from it too
            return await self._branch(caller, previous)
        caller = await conversations.for_user(caller, self._user)
        if previous.approvals and not (previous.pending or self._given.verdicts):
            # An operator may have decided since, and what followed is part of this answer.
            previous.last_seq = await previous.last_while(caller, lambda row: row["kind"] != "input")
        if previous.last_seq == caller.thread.last_seq and not caller.thread.is_running:
            try:
                return await self.on(caller, previous.last_seq)
            except Conflict as refused:  # another request has gone on from there first
                if isinstance(refused, Cancelled):
                    raise
        return await self._branch(caller, previous)

    async def on(self, caller: Caller, after_seq: int | None = None) -> Response:
        thread = caller.thread
        spec = await self._spec(thread)
        history = await self._history(thread, spec, [])
        verdicts = await self._verdicts(thread, is_followed=bool(history.rows))
        return await self._run(
            thread, Sequel(spec, history.rows, history.results, verdicts, after_seq), is_new=False
        )

    async def _branch(self, caller: Caller, previous: Record) -> Response:
        """No tool runs again. Calls that were open there get the results that they have had, or new ones."""
        store, parent, through, reopened = caller.store, caller.thread, previous.last_seq, []
        if self._given.verdicts and all(each.kind != "message" for each in self._given.items):
            raise InvalidRequest(
                "input: that approval request is no longer waiting. It may have been decided."
            )
        if (last := await store.rows.get(parent.id, through)) and last.tool_calls:
            stored = await Stored.read(store, parent.id, last)
            if stored.waiting:  # the fork's model is told that they were denied
                await caller.gateway.dispatcher.cancel(parent.id)
            through, reopened = through - 1, [known_part("previous_response_id", stored)]
        spec = await self._spec(parent)
        rows = (await self._history(parent, spec, reopened)).rows
        end_user = replace(parent.end_user, id=parent.end_user.id or self._user)
        new = store.threads.new(caller.key, end_user, parent.title, parent.claimed)
        fork = await store.forks.make(parent, new, through, is_busy=False, anywhere=True)
        return await self._run(fork, Sequel(await self._spec(fork), rows), is_new=True)

    async def _run(self, thread: Thread, sequel: Sequel, *, is_new: bool) -> Response:
        caller, body, store = self._caller, self._body, self._caller.store
        names = [tool["name"] for tool in sequel.spec.client_tools]
        decided = [] if sequel.rows else [*sequel.verdicts]
        record = Record(self._head(thread), names, self._system, thread.last_seq, decided, is_new)
        teller = record.teller(thread.id)

        async def keep(moment: Moment) -> Sequence[Write]:
            if not record.note(moment):
                return ()
            if not (body.conversation or body.previous_response_id or body.background):
                # Its caller may keep the history itself, and some leave the gateway's calls out of that.
                record.sealed_ids = await sealed_ids(store, thread.end_user.id, moment, lambda block: True)
            teller.outcome, teller.sealed_ids = record.outcome, record.sealed_ids
            return [await store.attached.put(thread.id, record.head["id"], record.stored())]

        reader = (
            _Unread(thread.id) if body.background else reader_for(thread, teller, ERRORS, stream=body.stream)
        )
        try:
            if len(sequel.rows) > MAX_ROWS:
                raise InvalidRequest(f"input: may add at most {MAX_ROWS} messages to a stored conversation.")
            await self._given.end_waits(caller)
            await self._hand_on(thread)
            start(caller, thread, sequel, reader, *self.on_save, keep, in_background=body.background)
            response = await reader.response()
        except ThreadgateError:
            with suppress(Unavailable):
                await store.threads.delete(thread) if is_new else None
            raise
        if not body.background:
            return response
        if body.stream:
            with suppress(Unavailable):  # the turn has begun, so the caller must get its id and not a retry
                return await replay(await caller.at(thread.id), record, -1)
            frames = teller.frames(Started(record.first_seq))
            return Response(b"".join(frames), headers=teller.headers)
        return Json({**record.head, **RUNNING, "output": []})

    async def _hand_on(self, thread: Thread) -> None:
        """The stored results that the history names, so that the model can still read them."""
        for source in {id for id, _ in self._given.read_from if self._refs}:
            await self._caller.store.belongings.hand_on(self._refs, source, thread.id)

    async def _spec(self, thread: Thread) -> Spec:
        is_restricted = self._caller.key.agents is not None
        asked = Asked(self._body.model) if is_restricted else await heavy.run(self._body.asked, self._system)
        return await spec_of(self._caller, thread, asked)

    async def _history(self, thread: Thread, spec: Spec, first: Sequence[Part]) -> History:
        parts = [*first, *await self._given.parts(self._caller, thread.id)]
        history = await history_of(
            self._caller, thread.end_user.id, parts, spec.client_tools, is_first=not thread.last_seq
        )
        if self._given.read_from:
            results = [row.content for row in history.rows if row.kind == "results"]
            self._refs = refs_in((await heavy.dump(results)).decode())
        if not history.rows and (
            not thread.last_seq or (self._given.items and not (history.results or self._given.verdicts))
        ):
            raise InvalidRequest("input: must not be empty.")
        return history

    async def _verdicts(self, thread: Thread, *, is_followed: bool) -> dict[str, bool]:
        """Before a new message, one for a call that no longer waits is only history."""
        if not self._given.verdicts:
            return {}
        pause = await self._caller.store.turn_state(thread.id).pause()
        waiting = [call["tool_use_id"] for call in waiting_calls(pause, for_client=False)]
        calls = {ItemId("mcpr", thread.id, pause["seq"], tag_of(id)): id for id in waiting if pause}
        return {
            calls.get(id, str(id)): approve
            for id, approve in self._given.verdicts.items()
            if id in calls or not is_followed
        }

    def _head(self, thread: Thread) -> JsonObject:
        return {
            "id": new_response_id(thread.id),
            "object": "response",
            "created_at": int(time.time()),
            **self._body.echo(),
        }
