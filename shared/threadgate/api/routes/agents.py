"""/v1/agents"""

from collections.abc import Sequence
from typing import Annotated, Self, cast

from pydantic import ConfigDict, Field, model_validator

from threadgate.api.endpoint import Caller, NoBody, route
from threadgate.api.replies import access as replies
from threadgate.api.replies.common import Listed
from threadgate.api.requests import unknown
from threadgate.api.requests.fields import Amount, Count, PageQuery, Query, Strict, ToolName, micros, usd
from threadgate.api.requests.turn import AGENT_MAX_TOKENS, NewTurn, TurnSettings
from threadgate.api.responses import Created, Json, list_response
from threadgate.dispatch.plan import TurnPlan
from threadgate.domain import agents
from threadgate.domain.agents import PREFIX, Agent, AgentUse
from threadgate.domain.errors import InvalidRequest
from threadgate.domain.identity import Period
from threadgate.storage.store import Store
from threadgate.templating import prompt

_READ_ONLY = ("id", "object", "version", "created_at", "updated_at", "warnings")
"""So that an agent can be sent back as it was read."""


class UserLimits(Strict):
    max_spend_usd: Amount | None = Field(None, description="What each end user may spend in each `period`.")
    period: Period = Field("total", description="When that starts again, in UTC.")
    turns_per_minute: Annotated[Count, Field(le=10**6)] | None = None


class WholeAgent(TurnSettings):
    model_config = ConfigDict(extra="allow")

    name: ToolName | None = Field(None, description="It cannot change.")
    description: Annotated[str, Field(max_length=4096)] = ""
    user_limits: UserLimits | None = Field(None, description="For each end user, across keys and tokens.")

    @model_validator(mode="after")
    def _check_fields(self) -> Self:
        for name in (name for name in self.unread() if name in NewTurn.model_fields):
            raise ValueError(f"{name}: belongs to each turn, not to the agent. Leave it out")
        unknown.refuse_near_misses(self.unread(), unknown.OF_AGENTS)
        if self.model.startswith(PREFIX):
            raise ValueError("model: must be a model, not another agent")
        return self

    def unread(self) -> dict[str, object]:
        return {name: value for name, value in (self.model_extra or {}).items() if name not in _READ_ONLY}


class NewAgent(WholeAgent):
    name: ToolName = Field(description="A turn names it as the model `agent/NAME`.")


class Version(Query):
    version: Annotated[Count, Field(le=10**9)] | None = Field(None, description="By default, the newest.")


async def create_agent(caller: Caller[NewAgent]) -> Created[replies.SavedAgent]:
    """Create an agent."""
    body = await caller.body()
    draft, warnings = await _checked(caller, body.name, body)
    return Created(_show_saved(await caller.store.agents.add(draft), warnings))


async def replace_agent(caller: Caller[WholeAgent]) -> Json[replies.SavedAgent]:
    """Replace an agent whole, as its next version."""
    body = await caller.body()
    name = (await caller.store.agents.get(caller.request.path_params["name"])).name
    if body.name not in (None, name):
        raise InvalidRequest(
            "name: cannot be changed, since keys and issuers go by it. Create another agent."
        )
    draft, warnings = await _checked(caller, name, body)
    return Json(_show_saved(await caller.store.agents.replace(draft), warnings))


async def list_agents(caller: Caller[NoBody, PageQuery]) -> Json[Listed[replies.Agent]]:
    """List agents, by name."""
    query = caller.query()
    return list_response(await caller.store.agents.page(query.limit, query.cursor), _show)


async def get_agent(caller: Caller[NoBody, Version]) -> Json[replies.Agent]:
    """Read an agent, or an earlier version of it."""
    return Json(
        _show(await caller.store.agents.get(caller.request.path_params["name"], caller.query().version))
    )


async def delete_agent(caller: Caller) -> Json[replies.DeletedByName]:
    """Delete an agent. Its threads stay."""
    agent = await caller.store.agents.get(caller.request.path_params["name"])
    await caller.store.agents.delete(agent.name)
    return Json({"name": agent.name, "object": "agent", "deleted": True, "ok": True})


async def missing_agents(store: Store, names: Sequence[str]) -> list[str]:
    """Warnings for a key or an issuer, which may be made before its agents are."""
    found = {agent.name for agent in await store.agents.get_many(names)}
    return [f"agents: there is no agent called '{name}' yet." for name in names if name not in found]


async def _checked(caller: Caller, name: str, body: WholeAgent) -> tuple[Agent, list[str]]:
    """Whatever would refuse each of its turns is refused here, where the admin can fix it."""
    given = body.user_limits or UserLimits()
    limits = agents.UserLimits(micros(given.max_spend_usd), given.period, given.turns_per_minute)
    spec = body.spec(AgentUse(name, 0, limits, must_find_tools=True))
    plan = await TurnPlan.make(caller.gateway.turn_services, spec, for_end_user=False)
    for model in (*plan.models, *filter(None, [plan.summarizer])) if limits.cap_micros is not None else ():
        if model.listing.price is None:
            raise InvalidRequest(
                f"model: {model.slug} has no known price, so user_limits.max_spend_usd cannot hold it. "
                "Give it a price in the gateway's settings."
            )
    others = [name for name in body.unread() if name != "instructions"]
    warnings = [*unknown.warnings_of(others, NewAgent.model_fields), *prompt.review(body.system or "")]
    if "instructions" in body.unread():
        warnings.append("instructions: an agent's are called system.")
    if given.period != "total" and given.max_spend_usd is None:
        warnings.append("user_limits.period does nothing without max_spend_usd.")
    if spec.tools_mode != "explicit":
        warnings.append(f"tools_mode: with '{spec.tools_mode}', its users reach every tool, also later ones.")
    return Agent(name, body.description, body.given(), limits), warnings


def _show_saved(agent: Agent, warnings: list[str]) -> replies.SavedAgent:
    return cast(replies.SavedAgent, {**_show(agent), "warnings": warnings})


def _show(agent: Agent) -> replies.Agent:
    limits = agent.limits
    shown = {
        "id": PREFIX + agent.name,
        "object": "agent",
        "name": agent.name,
        "version": agent.version,
        "description": agent.description,
        "max_tokens": AGENT_MAX_TOKENS,
        **agent.settings,
        "user_limits": {
            "max_spend_usd": usd(limits.cap_micros),
            "period": limits.period,
            "turns_per_minute": limits.turns_per_minute,
        },
        "created_at": agent.created_at,
        "updated_at": agent.updated_at,
    }
    return cast(replies.Agent, shown)


ROUTES = [
    route("tools", "POST", "/v1/agents", create_agent, admin=True),
    route("tools", "GET", "/v1/agents", list_agents, admin=True),
    route("tools", "GET", "/v1/agents/{name}", get_agent, admin=True),
    route("tools", "PUT", "/v1/agents/{name}", replace_agent, admin=True),
    route("tools", "DELETE", "/v1/agents/{name}", delete_agent, admin=True),
]
