"""Steps 2 and 3: taking the thread, and settling what the last turn left open."""

import asyncio
from functools import partial

from msgspec.structs import replace

from threadgate.dispatch.bookkeeping.journal import Journal
from threadgate.dispatch.brake import Brake
from threadgate.dispatch.calls import trust
from threadgate.dispatch.calls.batch import DENIED, Batch
from threadgate.dispatch.context.history import History, load_history
from threadgate.dispatch.context.provenance import told_apart
from threadgate.dispatch.context.window import Whole, Window
from threadgate.dispatch.plan import TurnPlan, TurnServices
from threadgate.dispatch.request import Ask, Decision, Posted, Sequel, TurnRequest
from threadgate.dispatch.steps.calling import pause
from threadgate.dispatch.steps.contending import contend, is_waiting, not_waiting
from threadgate.dispatch.steps.deciding import check_may_decide, check_may_go_on, is_same_agent, log_denial
from threadgate.dispatch.steps.editing import Edit, check_edit
from threadgate.dispatch.steps.running import Running
from threadgate.dispatch.steps.sequel import follow
from threadgate.domain import heavy
from threadgate.domain.errors import Conflict
from threadgate.domain.messages import Row, Thread
from threadgate.tools.calling.approval import Verdict


async def take_thread(
    services: TurnServices, request: TurnRequest, journal: Journal, brake: Brake
) -> tuple[Running, Batch | None, Edit | None]:
    """The turn, the calls that the thread's last row left open, and what the turn replaces."""
    action, seen, edit = request.action, request.thread, None
    # Read while the lease is being taken, on the bet that no other turn has come between.
    taking = asyncio.create_task(journal.take_lease(on_lost=brake.pull))
    history, plan = await asyncio.gather(
        _likely_history(services, request), _new_plan(services, request, journal), return_exceptions=True
    )
    try:
        thread = await taking
    except Conflict as busy:
        thread = await contend(request, journal, brake, busy, partial(_vet, services, request, journal, plan))
    # With the lease in hand, a receipt that is not final belongs to a turn that died.
    await journal.check_repeat(only_final=False)
    if isinstance(plan, BaseException):
        raise plan
    if isinstance(action, Ask) and action.replace_from_seq is not None:
        edit = await Edit.find(services.store, thread, action.replace_from_seq, action.content)
        history = await _history(services, request, edit.kept)
    elif _has_moved(seen, thread) or not isinstance(history, History):
        history = await _history(services, request, thread)
    if isinstance(action, Sequel) and action.after_seq not in (None, thread.last_seq):
        raise Conflict("Another turn has been added to the thread meanwhile.")
    # A new message does not go on with those calls, so its reader does not hear of them.
    is_new = isinstance(action, Ask) or (isinstance(action, Sequel) and bool(action.rows))
    send = None if is_new else journal.send
    last = edit.last if edit else history.rows[-1] if history.rows else None
    left = await Batch.left_open(last, journal.state, send) if last else None
    overlay = request.key.overlay(thread.claimed)
    paused = left.paused if left else None
    if isinstance(action, Decision | Posted):
        if left is None or not is_waiting(action, paused):
            raise not_waiting(action)
        check_may_decide(request.key, left, action.tool_use_id)
    if paused and not is_new:
        check_may_go_on(request.key, paused)
        # An operator's approval goes on as the user who asked. That user's own is as they are now.
        if request.key.agents is None or request.key.end_user is None:
            overlay = paused.get("overlay", {})
    if _only_answers(request) and not paused:
        await journal.budget.admit()
    if paused and not is_new and (not isinstance(action, Sequel) or is_same_agent(action.spec, paused)):
        plan = await TurnPlan.resume(services, paused["spec"])
        journal.budget.use(plan.spec.agent)
        if plan.spec.older_tokens is None:
            history = await load_history(services.store, thread, summarized=False)
    assert plan is not None
    journal.budget.check_priced(plan.models)
    journal.warn(*plan.warnings)
    if not (journal.marking.has_judged_all or journal.marking.source):
        journal.marking.note(await heavy.run(trust.in_unjudged, thread, history.rows))
        journal.marking.has_judged_all = True
    earlier = await heavy.run(told_apart, history.rows, {tool["name"] for tool in plan.spec.client_tools})
    window = await heavy.run(
        Window if thread.is_stored else Whole, replace(history, rows=earlier), plan.spec.older_tokens
    )
    return Running(request, thread, plan, window, journal, brake, overlay), left, edit


async def settle(
    services: TurnServices, turn: Running, left: Batch | None, edit: Edit | None
) -> Batch | None:
    """The calls to go on with, which a new message has none of."""
    action, journal = turn.request.action, turn.journal
    if edit is not None:
        assert isinstance(action, Ask)
        await edit.begin(turn, left, action.label)
        return None
    if isinstance(action, Sequel):
        return await follow(services, turn, action, left)
    if isinstance(action, Ask):
        assert action.content is not None
        if left is not None:
            await heavy.run(turn.add, await left.close(DENIED), journal.state.end_pause())
        row = Row(turn.window.next_seq, "input", action.content, label=action.label)
        await heavy.run(lambda: turn.add(row, *services.store.previews.after(turn.thread, row)))
        return None
    assert left is not None and left.paused is not None
    journal.resume(left.iteration, left.reply, left.paused["message"])
    if isinstance(action, Decision):
        left.decide(action.tool_use_id, Verdict.of(turn.request.key, action.approve))
    else:
        left.answer(action.tool_use_id, action.result)
    goes_on = not left.waiting and left.iteration < turn.plan.spec.max_iterations
    # The decision is stored before the call is sent, so no second request can find it waiting.
    await journal.start(left.reply.seq + 2 * goes_on, await pause(turn, left))
    if isinstance(action, Decision) and not action.approve:
        await log_denial(services, turn, left, action.tool_use_id)
    return left


async def _likely_history(services: TurnServices, request: TurnRequest) -> History | None:
    if isinstance(request.action, Ask) and request.action.replace_from_seq is not None:
        return None
    return await _history(services, request, request.thread)


async def _history(services: TurnServices, request: TurnRequest, thread: Thread) -> History:
    """A turn that goes on has its spec in the pause, which is not known yet."""
    summarized = isinstance(request.action, Decision | Posted) or request.action.spec.older_tokens is not None
    return await load_history(services.store, thread, summarized=summarized)


def _has_moved(seen: Thread, thread: Thread) -> bool:
    return (seen.last_seq, seen.summary_seq) != (thread.last_seq, thread.summary_seq)


async def _new_plan(services: TurnServices, request: TurnRequest, journal: Journal) -> TurnPlan | None:
    if isinstance(request.action, Decision | Posted):
        return None
    spec, key = request.action.spec, request.key
    journal.budget.use(spec.agent)
    admitting = None if _only_answers(request) else asyncio.create_task(journal.budget.admit())
    try:
        # A restricted caller's client tools are the agent's.
        return await TurnPlan.make(
            services, spec, for_end_user=key.end_user is not None and key.agents is None
        )
    finally:
        if admitting is not None:
            await admitting


def _only_answers(request: TurnRequest) -> bool:
    """If a turn is waiting for it, it is no new turn."""
    return isinstance(request.action, Sequel) and not request.action.rows


async def _vet(
    services: TurnServices, request: TurnRequest, journal: Journal, plan: TurnPlan | BaseException | None
) -> None:
    """Raises what would refuse a new message anyway, so that it interrupts nothing."""
    if isinstance(plan, BaseException):
        raise plan
    assert plan is not None
    journal.budget.check_priced(plan.models)
    if isinstance(ask := request.action, Ask) and ask.replace_from_seq is not None:
        thread = await services.store.threads.get(request.key, request.thread.id)
        await check_edit(services.store, thread, ask.replace_from_seq, ask.content)
