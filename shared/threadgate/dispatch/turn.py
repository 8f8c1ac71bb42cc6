"""The turn loop. Its steps are numbered as in docs/architecture.md.

A new message, an approval, a paused client tool's result and the clearing up after a crash are all ways
into this one loop. They differ only in what becomes of the tool calls that the thread's last row left open.
"""

import logging
from typing import Protocol

from threadgate.dispatch.bookkeeping.journal import Journal
from threadgate.dispatch.bookkeeping.receipt import Repeated
from threadgate.dispatch.bookkeeping.report import Report
from threadgate.dispatch.brake import Brake
from threadgate.dispatch.plan import TurnServices
from threadgate.dispatch.request import TurnRequest
from threadgate.dispatch.steps.asking import Asker
from threadgate.dispatch.steps.calling import run_calls, store_reply
from threadgate.dispatch.steps.closing import conclude
from threadgate.dispatch.steps.opening import settle, take_thread
from threadgate.domain import capacity, heavy
from threadgate.domain.errors import Cancelled, InternalError, ThreadgateError
from threadgate.domain.events import Done, Event

log = logging.getLogger(__name__)


class Reader(Protocol):
    def __call__(self, event: Event) -> None: ...

    def expect(self, assistant_seq: int) -> None:
        """The seq that `Started` will have, unless the turn is refused."""


async def _steps(
    services: TurnServices, request: TurnRequest, reader: Reader, journal: Journal, brake: Brake
) -> list[Event]:
    """Returns the events that end the turn. Raises if it is refused, or if its end cannot be stored."""
    # 1. A repeat of a finished turn gets that turn's events again.
    await journal.check_repeat(only_final=True)
    # 2. Take the lease, load the window, and find the models and the tools.
    turn, left_open, edit = await take_thread(services, request, journal, brake)
    asker, batch, error = Asker(turn, services.store), None, None
    try:
        # 3. Settle the calls that the last row left open. An approval or a result goes on with them at 6.
        batch = await settle(services, turn, left_open, edit)
        reader.expect(turn.window.next_seq)
        if request.in_background and journal.started is None:
            await journal.start(turn.window.next_seq)
        capacity.commit()
        while True:
            if batch is None:
                # 4. Hold the call's cost, and call the model.
                reply = await asker.ask()
                # 5. Store its message. One that calls no tool is the answer, and goes in with 7.
                batch = await store_reply(turn, reply)
            # 6. Run its calls and store their results, unless the turn must wait or has no model call left.
            if batch is None or not await run_calls(turn, batch):
                break
            batch = None
    except Exception as failure:
        if not journal.is_sound:
            raise
        error = _public(failure)
    # 7. Release the lease, in the same write as whatever came last.
    return await conclude(turn, batch, error)


async def run_turn(services: TurnServices, request: TurnRequest, reader: Reader, brake: Brake) -> Report:
    """Never raises. The reader hears how the turn came out after the lease is released."""
    journal = Journal(services.store, request, reader)
    try:
        ending = await _steps(services, request, reader, journal, brake)
    except Repeated as repeated:
        ending = repeated.events
    except Exception as failure:
        ending = journal.give_up(error := _public(failure))
        if journal.started is None:
            ending.append(_nothing_stored(request, journal, error))
    await journal.close(ending)
    for event in ending:
        reader(event)
        if journal.started is None:  # a repeat gives all of a turn's events
            await heavy.breathe()
    return journal.report


def _nothing_stored(request: TurnRequest, journal: Journal, error: ThreadgateError) -> Done:
    """The end of a refused turn, for a stream that had opened already."""
    return Done(
        thread_id=request.thread.id,
        seq=0,
        message={},
        usage=journal.budget.usage,
        cost_micros=journal.budget.cost_micros,
        iterations=0,
        hit_max_iterations=False,
        incomplete=True,
        cancelled=isinstance(error, Cancelled),
        pending_approvals=(),
    )


def _public(error: Exception) -> ThreadgateError:
    if isinstance(error, ThreadgateError):
        return error
    log.exception("turn failed unexpectedly")
    return InternalError()
