"""Step 3 for another API's request, which may answer several calls and add several rows."""

from collections.abc import Mapping, Sequence

from msgspec.structs import replace

from threadgate.dispatch.calls.batch import DENIED, Batch
from threadgate.dispatch.context.provenance import told_apart
from threadgate.dispatch.plan import TurnServices
from threadgate.dispatch.request import Sequel
from threadgate.dispatch.steps.calling import pause
from threadgate.dispatch.steps.deciding import check_may_decide, log_denial
from threadgate.dispatch.steps.running import Running
from threadgate.domain import heavy
from threadgate.domain.agents import own_agent
from threadgate.domain.errors import InvalidRequest
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import Row, Source
from threadgate.storage.table.interface import Write
from threadgate.tools.calling.approval import Verdict


async def follow(services: TurnServices, turn: Running, sequel: Sequel, left: Batch | None) -> Batch | None:
    """The calls to go on with."""
    journal, key = turn.journal, turn.request.key
    give_results(left, sequel.results)
    for call_id, approved in sequel.verdicts.items():
        if left is None or call_id not in [each.tool_use_id for each in left.approvals()]:
            raise InvalidRequest(
                f"The call '{call_id[:128]}' is not waiting for approval. It may have been decided."
            )
        check_may_decide(key, left, call_id)
        left.decide(call_id, Verdict.of(key, approved))
    approves = any(sequel.verdicts.values())
    if approves and sequel.rows:
        raise InvalidRequest(
            "An approval cannot go with a new message. Send the message once it is answered."
        )
    # An agent's max_iterations is for the whole turn. A caller's own is for each request.
    is_agents = own_agent(turn.plan.spec.agent) is not None
    if left is not None and left.paused and not sequel.rows and (approves or left.waiting or is_agents):
        if not is_agents:
            left.iteration = 0
        journal.resume(left.iteration, left.reply, left.paused["message"])
        asks = not left.waiting and left.iteration < turn.plan.spec.max_iterations
        await journal.start(left.reply.seq + 2 * asks, await pause(turn, left), sends_calls=approves)
        going_on: Batch | None = left
    else:
        if left is not None:
            await heavy.run(turn.add, await left.close(DENIED), journal.state.end_pause())
        await heavy.run(_add_rows, services, turn, sequel.rows)
        going_on = None
    for call_id in (id for id, approved in sequel.verdicts.items() if not approved):
        assert left is not None
        await log_denial(services, turn, left, call_id)
    return going_on


def give_results(left: Batch | None, results: Mapping[str, JsonObject]) -> None:
    for call_id, result in results.items():
        if left is None or not left.takes_result(call_id):
            raise InvalidRequest(
                f"No call with the id '{call_id[:128]}' is waiting for a result. It may have one already."
            )
        left.give(call_id, result)


def brought(rows: Sequence[Row]) -> Source | None:
    return next((Source("history", row.seq) for row in rows if row.kind != "input"), None)


def _add_rows(services: TurnServices, turn: Running, rows: Sequence[Row]) -> None:
    rows = [replace(row, seq=seq) for seq, row in enumerate(rows, turn.window.next_seq)]
    turn.journal.marking.note(brought(rows))
    names = {tool["name"] for tool in turn.plan.spec.client_tools}
    first = next((row for row in rows if row.kind == "input"), None)
    for row, shown in zip(rows, told_apart(rows, names), strict=True):
        writes: Sequence[Write] = services.store.previews.after(turn.thread, row) if row is first else ()
        turn.window.add(shown)
        turn.journal.add(row, *writes)
        turn.window.call_ids.update(call["id"] for call in row.tool_calls)
