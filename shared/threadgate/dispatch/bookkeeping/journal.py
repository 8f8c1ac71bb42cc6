"""Keeps what a turn has stored and what it has said in step: nothing is acknowledged before it is stored."""

import asyncio
from collections.abc import Callable, Sequence
from functools import partial

from msgspec import Struct, field
from msgspec.structs import replace

from threadgate.dispatch.bookkeeping.budget import Budget
from threadgate.dispatch.bookkeeping.receipt import Receipt, Repeated
from threadgate.dispatch.bookkeeping.report import Report
from threadgate.dispatch.bookkeeping.scribe import DIED, Scribe, Standing
from threadgate.dispatch.calls import trust
from threadgate.dispatch.request import Moment, TurnRequest
from threadgate.domain.agents import own_agent
from threadgate.domain.errors import Cancelled, ThreadgateError
from threadgate.domain.events import ApprovalRequired, Done, Event, Failed, ResultRequired, Started
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import Row, Thread
from threadgate.storage.records.threads.summaries import Summary
from threadgate.storage.records.threads.turn_state import key_digest
from threadgate.storage.store import Store
from threadgate.storage.table.interface import Write


class Progress(Struct, frozen=True):
    iteration: int = 0
    seq: int = 0
    """Of the last model message, or of the user's row until there is one."""
    message: JsonObject = field(default_factory=dict)


class Journal:
    """It holds the thread's lease, so it alone writes the thread, and it alone changes `progress`."""

    def __init__(self, store: Store, request: TurnRequest, reader: Callable[[Event], None]) -> None:
        thread = request.thread
        self._lease = store.lease(thread.id) if thread.is_stored else store.unstored(thread)
        self._in_background = self._lease.is_followed = request.in_background
        self._on_save = request.on_save
        self._added: list[Row] = []
        self.ready: Sequence[JsonObject] = ()
        """As `Moment.ready`."""
        self.marking = self._lease.marking
        self.state = store.turn_state(request.thread.id)
        self._summaries = store.summaries
        self.budget = Budget(store, self._lease, request)
        self.report = Report(request.thread.id)
        self.progress = Progress()
        self.started: Started | None = None
        self.is_sound = False
        """The turn has started, and no save has failed. After one has, what is stored is not known."""
        self._receipt = Receipt(self.state, request.repeatable) if request.repeatable else None
        self._scribe = Scribe(self.state.log, self._lease.id, is_idle=not thread.is_stored)
        self._lease.marks = {
            "standing": self._scribe.standing,
            "lease_for": request.repeatable and key_digest(request.repeatable.key),
            "interrupt_at": request.interrupt_at,
        }
        self._reader = reader
        self._keeper: asyncio.Task[None] | None = None
        self._error: ThreadgateError | None = None
        self._saved_seq = 0
        self._rows: list[Row] = []
        self._writes: list[Write] = []
        self._held: list[Event] = []
        self._warnings: dict[str, None] = {}

    async def check_repeat(self, *, only_final: bool) -> None:
        """Raises Repeated if an earlier turn had this one's Idempotency-Key."""
        if self._receipt and (events := await self._receipt.earlier(only_final=only_final)):
            raise Repeated(events)

    async def take_lease(self, on_lost: Callable[[ThreadgateError], None]) -> Thread:
        """It is kept until `close`, or until there is a reason to stop, which `on_lost` is given."""

        async def keep() -> None:
            on_lost(await self._lease.keep(on_followed=self._scribe.begin))

        thread = await self._lease.acquire()
        self._keeper = asyncio.create_task(keep())
        return thread

    def next_iteration(self) -> int:
        self.progress = replace(self.progress, iteration=self.progress.iteration + 1)
        return self.progress.iteration

    def resume(self, iteration: int, reply: Row, message: JsonObject) -> None:
        """Go on from where an earlier request paused."""
        self.progress = Progress(iteration, reply.seq)
        self.note_reply(reply, message)

    def note_reply(self, reply: Row, message: JsonObject) -> None:
        self.progress = replace(self.progress, message={**message, "content": reply.public_content})

    def warn(self, *warnings: str) -> None:
        """Each is told once, when the turn ends."""
        self._warnings.update(dict.fromkeys(warnings))

    def add(self, row: Row, *writes: Write) -> None:
        """Nothing is stored until a save, so a turn that is refused before one changes nothing."""
        agent = self.budget.agent
        self._rows.append(replace(row, agent=(agent.name, agent.version)) if agent else row)
        self._writes += writes
        self._added += [row] if self._on_save else []
        if row.kind != "results":
            self.progress = replace(self.progress, seq=row.seq)

    def send(self, *events: Event) -> None:
        """Until the turn has started they are held, since it may yet be refused."""
        if self.started is None:
            self.hold(*events)
            return
        for event in events:
            self._reader(event)
            self._scribe.note(event)
            if self._receipt:
                self._receipt.note(event)

    def hold(self, *events: Event) -> None:
        """Send these after the next save."""
        self._held += events

    async def start(self, assistant_seq: int, *writes: Write, sends_calls: bool = False) -> None:
        started = Started(assistant_seq)
        self._held.insert(0, started)
        if self._in_background:  # as a reader who asks would have
            writes += (await self.state.log.batch(self._lease.id, 0, [], self._scribe.standing),)
        await self._save(started, writes, None, sends_calls)

    async def save(self, client_calls: str | None = None, *, sends_calls: bool = False) -> None:
        assert self.started is not None
        self._lease.agent = own_agent(self.budget.agent)
        await self._save(self.started, (), client_calls, sends_calls)

    async def save_summary(self, summary: Summary, *, at_once: bool) -> None:
        """With its charge, and apart from the rows that wait. Unless `at_once`, it takes effect with them."""
        in_force = self._summaries.in_force(self._lease.thread_id, summary)
        await self._summaries.save(self._lease, summary, [*[in_force] * at_once, *self.budget.unsaved])
        self.budget.unsaved = []
        # An edit that waits to be stored would otherwise go back to an earlier one.
        self._writes.append(in_force)

    async def conclude(
        self,
        error: ThreadgateError | None,
        *writes: Write,
        hit_max_iterations: bool = False,
        approvals: Sequence[ApprovalRequired] = (),
        pending: Sequence[ResultRequired] = (),
    ) -> list[Event]:
        """Store what is left and release the lease, in one write. Returns the events that end the turn."""
        self._error = error
        ending = [*self._held, *self._ending(self.progress, error, hit_max_iterations, approvals, pending)]
        if self._receipt:
            writes += (await self._receipt.write(ending, final=True),)
        assert self.started is not None
        writes += await self._from_caller(self.started, False, ending)
        await self._commit(self.started, writes, None, ending)
        return ending

    def give_up(self, error: ThreadgateError) -> list[Event]:
        """The events that end a turn which was refused, or whose last rows could not be stored."""
        self._error = error
        if self.started is None:
            return [Failed(error, self.progress.iteration)]
        return self._ending(Progress(self.progress.iteration, self._saved_seq), error)

    async def close(self, ending: Sequence[Event]) -> None:
        """Let go of whatever `conclude` has not."""
        if self._keeper is not None:
            self._keeper.cancel()
            self._keeper = None  # or it and the journal would be a cycle that keeps the turn's content
        await self.budget.close(has_started=self.started is not None)
        await self._lease.release(partial(self._scribe.beside_save, self._scribe.standing, ending))
        self._scribe.close()
        self.report.finish(self._error, self.progress.iteration, self.budget.cost_micros)

    async def _save(
        self, started: Started, writes: Sequence[Write], client_calls: str | None, sends_calls: bool
    ) -> None:
        writes = [*writes, *await self._from_caller(started, sends_calls, ())]
        if self._receipt:
            if_it_dies = [started, *self._ending(replace(self.progress, message={}), DIED)]
            writes = [*writes, await self._receipt.write(if_it_dies, final=False)]
        await self._commit(started, writes, client_calls, ())
        self.started, held, self._held = started, self._held, []
        self.send(*held)

    async def _from_caller(
        self, started: Started, sends_calls: bool, ending: Sequence[Event]
    ) -> tuple[Write, ...]:
        if self._on_save is None:
            return ()
        return (
            *await self._on_save(
                Moment(self._lease.id, self._added, started.assistant_seq, sends_calls, ending, self.ready)
            ),
        )

    async def _commit(
        self, started: Started, writes: Sequence[Write], client_calls: str | None, ending: Sequence[Event]
    ) -> None:
        """With an `ending`, it releases the lease."""
        self.is_sound = False
        for row in self._rows:  # only now, since a turn that is refused leaves no mark
            self.marking.note(trust.in_input(row) if row.kind == "input" else None)
        writes = [*self._writes, *writes, *self.budget.unsaved]
        progress, budget = self.progress, self.budget
        standing = Standing(
            started.assistant_seq,
            progress.seq,
            progress.iteration,
            budget.cost_micros,
            budget.usage,
            dict(budget.provider_uses),
        ).stored()
        await self._lease.commit(
            self._rows,
            writes,
            client_calls=client_calls,
            release=bool(ending),
            standing=standing,
            for_readers=partial(self._scribe.beside_save, standing, ending),
        )
        self._scribe.standing = standing
        self._rows, self._writes, self.budget.unsaved = [], [], []
        self.is_sound, self._saved_seq = True, self.progress.seq

    def _ending(
        self,
        progress: Progress,
        error: ThreadgateError | None,
        hit_max_iterations: bool = False,
        approvals: Sequence[ApprovalRequired] = (),
        pending: Sequence[ResultRequired] = (),
    ) -> list[Event]:
        done = Done(
            thread_id=self._lease.thread_id,
            seq=progress.seq,
            message=progress.message,
            usage=self.budget.usage,
            provider_uses=dict(self.budget.provider_uses),
            cost_micros=self.budget.cost_micros,
            iterations=progress.iteration,
            hit_max_iterations=hit_max_iterations,
            incomplete=error is not None,
            cancelled=isinstance(error, Cancelled),
            pending_approvals=approvals,
            pending_tool_calls=pending,
            warnings=[*self._warnings],
        )
        if error is None or done.cancelled:
            return [*approvals, done]
        return [Failed(error, progress.iteration), done]
