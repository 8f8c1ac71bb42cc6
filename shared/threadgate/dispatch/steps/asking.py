"""Step 4: one message, from the first model that begins one."""

import asyncio
from collections.abc import Iterable, Iterator
from contextlib import aclosing

from msgspec.structs import replace

from threadgate.dispatch.calls import trust
from threadgate.dispatch.context.lessons import Findings
from threadgate.dispatch.model.call import Declined, call_model
from threadgate.dispatch.model.draft import Draft
from threadgate.dispatch.model.intake import Intake
from threadgate.dispatch.steps.recovering import Recovery
from threadgate.dispatch.steps.running import Running
from threadgate.dispatch.steps.summarizing import Summarizer
from threadgate.domain import heavy
from threadgate.domain.errors import InvalidRequest, ThreadgateError, UpstreamError
from threadgate.domain.events import WARNINGS, IterationStarted
from threadgate.domain.messages import FACTS, PLAIN_TEXT, Prompt, Row
from threadgate.providers.model import BilledError, Model
from threadgate.storage.store import Store


class Asker:
    def __init__(self, turn: Running, store: Store) -> None:
        self._turn = turn
        self._summarizer = Summarizer(turn, store)
        self._models = [*turn.plan.models]
        """Those that have not failed in this turn."""
        self._found = Findings()
        """What this turn has found of the first of them."""

    async def ask(self) -> Row:
        """The message and its charge are added to the journal, also if it breaks off.

        A provider may pause a long run of its own tools. That message is stored, and the model asked again.
        """
        journal = self._turn.journal
        while True:
            reply = await self._next_message()
            is_paused = journal.progress.message["stop_reason"] == "pause_turn" and not reply.tool_calls
            if not is_paused or journal.progress.iteration >= self._turn.plan.spec.max_iterations:
                return reply
            await journal.save()

    async def _next_message(self) -> Row:
        turn, models, spec = self._turn, self._models, self._turn.plan.spec
        iteration = turn.journal.next_iteration()
        if turn.journal.started:
            turn.journal.send(IterationStarted(iteration, turn.request.request_id))
        default_tools = spec.tools_mode == "dynamic" and not spec.client_tools
        prompt = replace(
            turn.plan.prompt(iteration),
            default_tools=default_tools,
            thread_id=turn.thread.id if turn.thread.is_stored else "",
            provider_tools=() if (spec.tool_choice or {}).get("type") == "none" else spec.provider_tools,
        )
        self._summarizer.next_message()
        while True:
            stored = turn.window.next_seq
            try:
                return await self._ask_one(models[0], prompt)
            except (UpstreamError, InvalidRequest):
                if len(models) == 1 or turn.window.next_seq > stored:
                    raise
                del models[0]
                self._found = Findings()

    async def _ask_one(self, model: Model, prompt: Prompt) -> Row:
        turn = self._turn
        recovery, doubt = Recovery(turn, model, prompt, self._found), True
        while True:
            if doubt:
                await self._summarizer.catch_up(model, prompt)
            draft = Draft(turn.window.call_ids, are_all=turn.window.has_all_ids)
            try:
                return await self._try(model, prompt, draft, doubt=doubt)
            except Declined as declined:
                if await self._gets_past(declined, recovery, model):
                    continue
                # No earlier row is the cause, so it is the model's answer.
                model, doubt = replace(model, stream=declined.replay), False
            except UpstreamError as error:
                if draft.message:
                    raise
                if isinstance(error, BilledError) and turn.brake.reason is None:
                    await turn.journal.budget.charge_failure(model, error.usage)
                if not await recovery.prepare(error):
                    raise

    async def _gets_past(self, declined: Declined, recovery: Recovery, model: Model) -> bool:
        """Unless it is to stand as the answer, and be charged as that, it is charged here."""
        stands = False
        try:
            stands = not await recovery.prepare(declined)
        except UpstreamError:
            stands = True
        finally:
            if not stands:
                await self._turn.journal.budget.charge_failure(model, declined.usage)
        return not stands

    async def _try(self, model: Model, prompt: Prompt, draft: Draft, *, doubt: bool) -> Row:
        turn, budget = self._turn, self._turn.journal.budget
        turn.journal.report.model = model.slug
        await budget.reserve(model, prompt, turn.window)
        was_sent = turn.brake.reason is None
        try:
            await self._relay(model, prompt, draft, doubt=doubt)
        except ThreadgateError:
            # A message that is whole stands. The brake then stops the turn before any of its calls is sent.
            if not draft.finished:
                raise
        finally:
            broken_off = was_sent and turn.brake.reason is not None and not draft.finished
            if draft.message or broken_off:
                await heavy.run(budget.charge, model, prompt, turn.window, draft, broken_off=broken_off)
            if draft.finished and doubt:
                turn.window.lessons.learn(model.slug, prompt.max_tokens, self._found)
            if draft.message:
                reply = await heavy.run(self._add_reply, model, draft)
            else:
                await budget.save_alone()
        return reply

    async def _relay(self, model: Model, prompt: Prompt, draft: Draft, *, doubt: bool) -> None:
        turn, journal = self._turn, self._turn.journal
        events = call_model(model, prompt, turn.window, hurry=turn.request.streamed, doubt=doubt)
        intake = Intake(draft)
        async with aclosing(events):
            async with turn.brake.interruptible():
                opening = await anext(events)
                journal.warn(*opening.pop(WARNINGS, ()), *self._remarks(model))
                self._found.facts = opening.pop(FACTS, ())
                journal.send(*draft.feed(opening))
            if not journal.started:
                journal.send(IterationStarted(1, turn.request.request_id))
                await journal.start(turn.window.next_seq)
            async with turn.brake.interruptible():
                async for event in events:
                    is_first_word = journal.report.note(event)
                    relayed = await intake.feed(event)
                    # A client may send its next turn as soon as it sees message_stop.
                    (journal.hold if draft.finished else journal.send)(*relayed)
                    if is_first_word:
                        await asyncio.sleep(0)  # so that it leaves before the rest is worked through

    def _remarks(self, model: Model) -> Iterator[str]:
        view, first = self._turn.window.view, self._turn.plan.models[0]
        if len(self._models) < len(self._turn.plan.models):
            yield f"model: {first.slug} failed, so {model.slug} answered."
        fitted = self._turn.window.fitted
        refused = {seq for seq, _ in view.hidden}.intersection(row.seq for row in fitted.rows)
        if rows := _listed(refused):
            yield f"history: {model.slug} refused part of these rows, and has notes in its place: {rows}."
        if min(refused, default=0) < 0:
            yield f"history: {model.slug} refused the summary or its list of calls, and has a note for it."
        if rows := _listed(fitted.cut_seqs):
            yield f"context: {model.slug} has no room for all of these rows, so they were cut: {rows}."
        if self._turn.window.has_gap():
            yield f"context: {model.slug} was not shown some earlier rows, which have no summary yet."
        if view.plainness == PLAIN_TEXT:
            yield f"history: {model.slug} refused tool calls in their usual form, and is told them as text."

    def _add_reply(self, model: Model, draft: Draft) -> Row:
        """The message, whole or as far as it got."""
        reply = Row(
            self._turn.window.next_seq,
            "reply",
            draft.content(),
            request_id=draft.message["id"],
            model=model.slug,
            incomplete=not draft.finished,
            learned=self._turn.window.lessons.stored(),
        )
        had_tools = bool(self._turn.plan.spec.provider_tools)
        self._turn.journal.marking.note(trust.in_reply(reply, draft.usage, had_tools=had_tools))
        self._turn.add(reply)
        self._turn.journal.note_reply(reply, draft.message)
        return reply


def _listed(seqs: Iterable[int]) -> str:
    """Those of stored rows."""
    return ", ".join(str(seq) for seq in sorted(seqs) if seq > 0)
