"""Within steps 2 and 3: who may go on with a turn that waits, and the record of a denial."""

from msgspec import convert
from msgspec.structs import replace

from threadgate.dispatch.calls.batch import DENIED, Batch
from threadgate.dispatch.plan import TurnServices
from threadgate.dispatch.request import Spec
from threadgate.dispatch.steps.running import Running
from threadgate.domain.agents import AgentUse, check_own, own_agent
from threadgate.domain.errors import Forbidden
from threadgate.domain.identity import ApiKey
from threadgate.domain.jsonio import JsonObject
from threadgate.tools.calling.approval import Approval, Verdict


def check_may_decide(key: ApiKey, left: Batch, call_id: str) -> None:
    if not key.is_operator and any(each.approver for each in left.approvals() if each.tool_use_id == call_id):
        raise Forbidden("Only an operator may decide this call, with an admin key or a standard one.")


def check_may_go_on(key: ApiKey, paused: JsonObject) -> None:
    check_own(key, _agent_of(paused))


def is_same_agent(spec: Spec, paused: JsonObject) -> bool:
    """With no settings of the caller's on either, the turn goes on with the version that it began with."""
    return own_agent(spec.agent) is not None and own_agent(spec.agent) == _agent_of(paused)


def _agent_of(paused: JsonObject) -> str | None:
    return own_agent(convert(paused["spec"].get("agent"), AgentUse | None))


async def log_denial(services: TurnServices, turn: Running, left: Batch, call_id: str) -> None:
    approval = Approval(verdict=Verdict.of(turn.request.key, False))
    context = replace(turn.call_context(), tool_use_id=call_id, approval=approval)
    for name, tool_id in left.gated.get(call_id, {}).items():
        await services.runner.log_refusal(tool_id, name, context, DENIED)
