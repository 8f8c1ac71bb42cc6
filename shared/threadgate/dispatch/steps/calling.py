"""Steps 5 and 6: storing a message's tool calls, running them, and storing their results."""

from msgspec.structs import asdict, fields, replace

from threadgate.dispatch.calls.batch import CUT_SHORT, STOPPED, Batch
from threadgate.dispatch.calls.trust import Suspicion
from threadgate.dispatch.context.provenance import mark_client_calls
from threadgate.dispatch.request import Spec
from threadgate.dispatch.steps.running import Running
from threadgate.domain import heavy
from threadgate.domain.errors import NotAgain, ToolError
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import Row, Source
from threadgate.storage.records.threads.turn_state import client_calls
from threadgate.storage.table.interface import FORMAT, FORMAT_2, FORMAT_3, Write

_IN_FORMAT_1 = frozenset(Spec.__struct_fields__[: Spec.__struct_fields__.index("options") + 1])


async def store_reply(turn: Running, reply: Row) -> Batch | None:
    """Its calls, if it has any to run. None of them is sent before it is stored."""
    if not reply.tool_calls:
        return None
    journal = turn.journal
    batch = Batch(reply, journal.state, journal.progress.iteration, journal.send)
    batch.can_wait = turn.thread.is_stored
    mark_client_calls(reply, of_client := batch.client_calls(turn.plan))
    if journal.progress.message["stop_reason"] == "tool_use":
        for call in (call for call in reply.tool_calls if call["id"] in of_client):
            journal.marking.note(Source("client_tool", reply.seq + 1, call["name"]))
        takes_posts = turn.plan.spec.client_tool_mode == "wait"
        try:
            await journal.save(
                client_calls(reply.seq, of_client) if takes_posts else None,
                sends_calls=len(of_client) < len(reply.tool_calls),
            )
        except NotAgain:
            await add_results(turn, batch, STOPPED)
            raise
        return batch
    await journal.save()
    await add_results(turn, batch, CUT_SHORT)
    return None


async def run_calls(turn: Running, batch: Batch) -> bool:
    """Whether the model is to be called again."""
    marking, context = turn.journal.marking, turn.call_context()
    context = replace(
        context,
        untrusted=Suspicion(marking.source, batch.reply, turn.plan.toolbox, context),
        on_untrusted=lambda name: marking.note(Source("tool", batch.reply.seq + 1, name)),
    )
    async with turn.brake.interruptible():
        await batch.run(turn.plan, context)
    if batch.waiting:
        return False
    await add_results(turn, batch, STOPPED)
    if batch.iteration >= turn.plan.spec.max_iterations:
        return False
    await turn.journal.save()
    return True


async def add_results(turn: Running, batch: Batch, why_not_run: ToolError) -> None:
    row = await batch.close(why_not_run)
    await heavy.run(turn.add, row, *([turn.journal.state.end_pause()] if batch.paused else []))
    turn.journal.report.count_results(row.blocks)


async def pause(turn: Running, batch: Batch) -> Write:
    """What a later request needs to go on with the batch."""
    message = {name: value for name, value in turn.journal.progress.message.items() if name != "content"}
    spec = _without_defaults(turn.plan.spec)
    version = FORMAT if spec.keys() <= _IN_FORMAT_1 else FORMAT_2
    if "agent" in spec or any(approval.approver for approval in batch.approvals()):
        version = FORMAT_3
    paused = {**batch.snapshot(), "spec": spec, "message": message, "overlay": turn.overlay}
    return await turn.journal.state.put_pause(paused, version)


def _without_defaults(spec: Spec) -> JsonObject:
    """So that a release which lacks a field can go on with a turn that did not use it."""
    defaults: JsonObject = {each.name: [] if each.default == () else each.default for each in fields(spec)}
    return {name: value for name, value in asdict(spec).items() if value not in (defaults[name], ())}
