"""Step 2, when another request has the thread: wait for it, interrupt it, or give up."""

import asyncio
import random
from collections.abc import Awaitable, Callable
from contextlib import suppress

from threadgate.dispatch.bookkeeping.journal import Journal
from threadgate.dispatch.brake import Brake
from threadgate.dispatch.request import Decision, Posted, TurnRequest
from threadgate.domain import capacity
from threadgate.domain.errors import Cancelled, Conflict, NotFound
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import Thread
from threadgate.storage.records.threads.turn_state import key_digest, waiting_calls

QUEUE_SECONDS = 30.0
_POLL_SECONDS = 0.1


def is_waiting(action: Decision | Posted, pause: JsonObject | None) -> bool:
    calls = waiting_calls(pause, for_client=isinstance(action, Posted))
    return any(call["tool_use_id"] == action.tool_use_id for call in calls)


def not_waiting(action: Decision | Posted) -> NotFound:
    if isinstance(action, Decision):
        return NotFound("That call is not waiting for approval: the id is wrong, or it has been decided.")
    return NotFound(
        "No turn is waiting for that call: it is not a client tool's, has its result, or timed out."
    )


async def contend(
    request: TurnRequest,
    journal: Journal,
    brake: Brake,
    busy: Conflict,
    vet: Callable[[], Awaitable[None]],
) -> Thread:
    """Take the lease after all, or raise. `vet` raises what would refuse the turn once it had the thread."""
    action, clock = request.action, asyncio.get_running_loop().time
    own_key = request.repeatable and key_digest(request.repeatable.key)
    give_up = clock() + QUEUE_SECONDS
    while clock() < give_up:
        if brake.reason is not None:
            raise brake.reason
        holder = await journal.state.holder()
        if holder is None:
            with suppress(Conflict):
                return await journal.take_lease(on_lost=brake.pull)
        elif own_key and holder.key_digest == own_key:
            break
        elif isinstance(action, Decision | Posted):
            # The results and approvals of one message are often sent at once, and take turns.
            if not await _still_waits(action, journal):
                raise busy if isinstance(action, Decision) else not_waiting(action)
            await asyncio.sleep(_POLL_SECONDS * random.uniform(0.5, 2))
        elif request.interrupt_at is not None:
            if holder.interrupt_at > request.interrupt_at:
                raise Cancelled("A newer message has interrupted this one before it began.")
            await vet()
            # Read after the holder was, so a first attempt that has ended since is not missed.
            await journal.check_repeat(only_final=True)
            if request.repeatable and await journal.state.has_receipt(request.repeatable.key):
                break
            await journal.state.cancel(holder)
        elif holder.is_cancelled:
            await journal.state.cancel(holder)
        else:
            break
    raise busy


async def _still_waits(action: Decision | Posted, journal: Journal) -> bool:
    claim = capacity.current()
    before = claim.held if claim else 0
    waits = is_waiting(action, await journal.state.pause())
    if claim:
        claim.give(claim.held - before)
    return waits
