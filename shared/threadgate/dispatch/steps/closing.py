"""Step 7: the turn's last write."""

from threadgate.dispatch.calls.batch import STOPPED, Batch
from threadgate.dispatch.steps.calling import add_results, pause
from threadgate.dispatch.steps.running import Running
from threadgate.domain.errors import ThreadgateError
from threadgate.domain.events import Event


async def conclude(turn: Running, batch: Batch | None, error: ThreadgateError | None) -> list[Event]:
    """The events that end the turn. `batch` holds the calls at which the loop stopped, if it did."""
    journal = turn.journal
    if batch is None or batch.is_closed:
        wanted_more = batch is not None or journal.progress.message.get("stop_reason") == "pause_turn"
        return await journal.conclude(error, hit_max_iterations=wanted_more and error is None)
    if error is None:
        pending = batch.pending_calls()
        if not batch.paused:  # once, since a caller runs the tool when it hears this
            journal.hold(*pending)
        journal.ready = [*batch.snapshot()["results"].values()]
        waits = [await pause(turn, batch)] if turn.thread.is_stored else []
        return await journal.conclude(None, *waits, approvals=batch.approvals(), pending=pending)
    if turn.plan.spec.client_tool_mode == "wait" and (expected := batch.client_calls(turn.plan)):
        await journal.save()  # from here on, posts are refused
        await batch.collect_posts(expected)
    await add_results(turn, batch, STOPPED)
    return await journal.conclude(error)
