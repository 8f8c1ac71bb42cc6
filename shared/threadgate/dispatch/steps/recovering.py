"""Within step 4: what is tried next when one model fails before any output."""

import asyncio
import logging
import random
from contextlib import aclosing
from functools import partial

from msgspec.structs import replace

from threadgate.dispatch.context.lessons import Findings
from threadgate.dispatch.context.pieces import earlier_media
from threadgate.dispatch.context.window import Fixed, size_of
from threadgate.dispatch.model import call
from threadgate.dispatch.model.draft import Draft
from threadgate.dispatch.model.inquiry import Inquiry, OutOfProbes
from threadgate.dispatch.steps.running import Running
from threadgate.domain import heavy
from threadgate.domain.errors import PromptTooLong, ThreadgateError, UpstreamError
from threadgate.domain.messages import Prompt
from threadgate.providers.failures import Disconnected, may_be_about_history
from threadgate.providers.model import BilledError, Model

log = logging.getLogger(__name__)

MAX_PROBES = 40
_MAX_RETRY_AFTER = 5.0


class Recovery:
    """The further tries that one model has, for one message."""

    def __init__(self, turn: Running, model: Model, prompt: Prompt, found: Findings) -> None:
        self._turn, self._model, self._prompt, self._found = turn, model, prompt, found
        self._delays = list(call.RETRY_DELAYS)
        self._probes = 0
        self._limit: int | None = None
        self._show()

    async def prepare(self, error: ThreadgateError) -> bool:
        """Wait, or change what the model is shown. False if another try would not help."""
        if not isinstance(error, UpstreamError):
            return False
        if await self._wait(error):
            return True
        if not self._turn.window.gives_way:
            return False
        refused = await heavy.run(self._turn.window.fill, self._prompt, self._model.listing.context_tokens)
        if isinstance(error, PromptTooLong):
            return await heavy.run(self._shorten, refused)
        if not may_be_about_history(error):
            return False
        room = self._found.room
        inquiry = await heavy.run(Inquiry, refused, error, self._found, partial(self._is_taken, error))
        if not await inquiry.run():
            return False
        log.warning(
            "history refused",
            extra={"model": self._model.slug, "status": error.status, "probes": self._probes},
        )
        self._show()
        self._delays = self._delays or [call.RETRY_DELAYS[0]]
        if self._found.room and self._found.room != room:
            return await heavy.run(self._cut_to, self._found.room, refused)
        return True

    def _shorten(self, refused: Prompt) -> bool:
        # Near the listed context, only our estimate was off. Far below it, the listing is, or else what an
        # attachment was taken for.
        is_near = size_of(refused) > self._model.listing.context_tokens / 2
        if not is_near and (media := earlier_media(refused.rows)):
            self._found.for_model.update(media[: -(-len(media) // 2)])
            self._show()
            return True
        return self._cut_to(self._lowered(size_of(refused), 0.75 if is_near else 0.5), refused)

    def _cut_to(self, limit: int, refused: Prompt) -> bool:
        """Or to less, if that changes nothing. False if the prompt can be no smaller."""
        size = size_of(refused)
        while True:
            self._limit = limit
            self._show()
            shown = size_of(self._turn.window.fill(self._prompt, self._model.listing.context_tokens))
            if shown < size:
                self._found.room = max(limit, shown)
                return True
            if limit == 0 or len(refused.rows) == 1:
                return False
            limit = self._lowered(limit, 0.5)

    def _lowered(self, size: int, share: float) -> int:
        """Keeps that share of what is to give way next: all else, the list of calls, and then the input."""
        window, fixed = self._turn.window, size_of(self._prompt)
        alone = fixed + window.input_tokens
        floors = (alone + window.tokens_for_calls(), alone, fixed)
        floor = next((floor for floor in floors if floor < size), 0)
        return floor + int((size - floor) * share)

    def _show(self) -> None:
        window = self._turn.window
        view = window.lessons.view(self._model.slug, self._prompt.max_tokens)
        window.view = replace(self._found.over(view), max_output=self._model.max_output, limit=self._limit)

    async def _wait(self, error: UpstreamError) -> bool:
        if not (error.retryable and self._delays):
            return False
        delay = self._delays.pop(0) * random.uniform(0.75, 1.25)
        async with self._turn.brake.interruptible():
            await asyncio.sleep(min(max(delay, error.retry_after or 0), _MAX_RETRY_AFTER))
        return True

    async def _is_taken(self, first: UpstreamError, probe: Prompt) -> bool:
        """Raises a failure that says nothing of the probe, such as a rate limit that does not pass."""
        was_lost = False
        while self._probes < MAX_PROBES:
            self._probes += 1
            try:
                await self._send(probe)
                return True
            except UpstreamError as error:
                if isinstance(error, BilledError):
                    await self._turn.journal.budget.charge_failure(self._model, error.usage)
                if isinstance(error, Disconnected) and not was_lost:
                    was_lost = True
                    continue
                if may_be_about_history(error) and (first.retryable or not error.retryable):
                    return False
                if not await self._wait(error):
                    raise
        raise OutOfProbes

    async def _send(self, probe: Prompt) -> None:
        """It is dropped at its first output, and is held and charged like any call that is cancelled."""
        turn, model, window, draft = self._turn, self._model, Fixed(), Draft(set())
        budget = turn.journal.budget
        await budget.reserve(model, probe, window)
        was_sent = turn.brake.reason is None
        try:
            async with (
                aclosing(call.call_model(model, probe, window, hurry=False)) as events,
                turn.brake.interruptible(),
            ):
                draft.feed(await anext(events))
        finally:
            if draft.message or (was_sent and turn.brake.reason is not None):
                await heavy.run(budget.charge, model, probe, window, draft, broken_off=True)
                await budget.save_alone()
