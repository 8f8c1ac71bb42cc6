"""Starts turns, each in a task of its own, so that none depends on its client staying."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import suppress

from msgspec.structs import asdict

from threadgate.dispatch.bookkeeping.report import Report
from threadgate.dispatch.brake import Brake
from threadgate.dispatch.calls.batch import DENIED, Batch
from threadgate.dispatch.plan import TurnServices
from threadgate.dispatch.request import TurnRequest
from threadgate.dispatch.turn import Reader, run_turn
from threadgate.domain import capacity
from threadgate.domain.errors import Conflict, Unavailable

log = logging.getLogger(__name__)

WIND_DOWN_SECONDS = 5.0
"""How long before its deadline a turn is stopped, which leaves the time to store it."""
_CANCEL_TRIES = 3


class Dispatcher:
    def __init__(self, services: TurnServices) -> None:
        self.observers: list[Callable[[Report], None]] = [_log]
        self._services = services
        self._running: dict[asyncio.Task[None], Brake] = {}
        self._closing = False
        self.is_closed = False
        """It has shut down, and its last turn is stored."""

    def start(self, request: TurnRequest, reader: Reader) -> Brake:
        if self._closing:
            raise Unavailable("The gateway is shutting down, and takes no new turn. Send it again.")
        brake = Brake()
        task = asyncio.create_task(self._run(request, reader, brake))
        self._running[task] = brake
        task.add_done_callback(self._running.pop)
        if claim := capacity.current():
            claim.retain()
            task.add_done_callback(lambda _: claim.release())
        return brake

    async def cancel(self, thread_id: str) -> bool:
        """End the thread's turn, running on any instance or paused. False if there is none."""
        state = self._services.store.turn_state(thread_id)
        was_running = await state.cancel()
        if await state.pause() is None:
            return was_running
        for _ in range(_CANCEL_TRIES):
            with suppress(Conflict):
                await self._deny_waiting(thread_id)
                return True
            # An approval or a result has taken the thread meanwhile, or a new turn that may yet be refused.
            await state.cancel()
            if await state.pause() is None:
                return True
        raise Conflict("Other requests keep taking this thread. Cancel it again.")

    async def idle(self) -> None:
        """Wait until no turn is running."""
        while self._running:
            await asyncio.wait(self._running)

    async def shut_down(self, grace: float) -> None:
        """Refuse new turns, give the running ones `grace` seconds, then stop and store the rest."""
        self._closing = True
        if self._running:
            await asyncio.wait(self._running, timeout=grace)
        for brake in self._running.values():
            brake.pull(Unavailable("The gateway is shutting down. What the turn had done is stored."))
        await self.idle()
        self.is_closed = True

    async def _deny_waiting(self, thread_id: str) -> None:
        store = self._services.store
        lease, state = store.lease(thread_id), store.turn_state(thread_id)
        seq = (await lease.acquire()).last_seq
        try:
            last = await store.rows.get(thread_id, seq)
            if last and (left := await Batch.left_open(last, state)):
                await lease.commit([await left.close(DENIED)], [state.end_pause()], release=True)
        finally:
            await lease.release()

    async def _run(self, request: TurnRequest, reader: Reader, brake: Brake) -> None:
        alarm = None
        if request.deadline is not None:
            late = Unavailable("The turn ran out of time. What it had done is stored: send another to go on.")
            left = request.deadline - WIND_DOWN_SECONDS - time.time()
            alarm = asyncio.get_running_loop().call_later(max(left, 0), brake.pull, late)
        report = await run_turn(self._services, request, reader, brake)
        if alarm is not None:
            alarm.cancel()
        for observe in self.observers:
            observe(report)


def _log(report: Report) -> None:
    log.info("turn", extra=asdict(report))
