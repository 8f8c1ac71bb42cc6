"""From what a turn names to what it runs with. A restricted caller gets an agent's settings and no others."""

from collections.abc import Sequence
from contextlib import suppress

from threadgate.api.endpoint import Caller
from threadgate.api.requests.turn import NewTurn, TurnSettings
from threadgate.dispatch.request import Spec
from threadgate.domain import heavy
from threadgate.domain.agents import PREFIX, Agent, AgentUse
from threadgate.domain.errors import Forbidden, InvalidRequest
from threadgate.domain.identity import ApiKey, EndUser
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import Thread, blocks_of
from threadgate.templating.prompt import filled_in

_TOOL_FIELDS = {"tools", "tools_mode"}
_HARMLESS = {"if_busy", "client_tool_mode"}
_PLAIN_BLOCKS = ("text", "image", "document", "search_result")


async def settings_for(
    caller: Caller, thread: Thread, body: NewTurn, betas: Sequence[str]
) -> tuple[TurnSettings, Spec]:
    """`betas` are the request's `anthropic-beta` headers."""
    if caller.key.agents is not None:
        await heavy.run(_check_restricted, caller.key, body, betas)
    return await resolved(caller, thread, body, betas)


async def resolved(
    caller: Caller, thread: Thread, body: TurnSettings, betas: Sequence[str]
) -> tuple[TurnSettings, Spec]:
    """For settings that the caller may give."""
    key, own_betas = caller.key, body.betas
    body.add_betas(betas)
    if (agent := await _named(caller, body)) is None:
        if body.max_tokens is None:
            raise InvalidRequest("max_tokens: is required.")
        return body, await heavy.run(body.spec)
    overrides = await heavy.run(body.given)
    del overrides["model"]
    if own_betas is None:  # a header adds to the agent's
        overrides.pop("betas", None)
    end_user = thread.end_user.overlaid(key.overlay(thread.claimed))
    settings = await heavy.run_on([agent.settings, overrides], _merged, agent, overrides, end_user)
    settings.add_betas(betas if own_betas is None else ())
    settings.take_unknown(body)
    is_widened = not _HARMLESS.issuperset(overrides)
    use = AgentUse(agent.name, agent.version, agent.limits, is_widened, "tools" in overrides)
    return settings, await heavy.run(settings.spec, use)


async def _named(caller: Caller, body: TurnSettings) -> Agent | None:
    if not body.model.startswith(PREFIX):
        return None
    name = body.model.removeprefix(PREFIX)
    if agent := await caller.store.agents.current(name, caller.opening.agent_stamp):
        return agent
    if caller.key.agents is None and body.max_tokens is not None:
        with suppress(InvalidRequest):  # the operator may have a provider or an alias of that name
            await caller.gateway.models.find(body.model)
            return None
    raise InvalidRequest(f"model: there is no agent called '{name[:64]}'. GET /v1/models lists them.")


def _merged(agent: Agent, overrides: JsonObject, end_user: EndUser) -> TurnSettings:
    """Each field is overridden whole. `tools` and `tools_mode` are two ways to say one thing."""
    dropped = () if _TOOL_FIELDS.isdisjoint(overrides) else _TOOL_FIELDS
    own = {name: value for name, value in agent.settings.items() if name not in dropped}
    if "system" in own:
        own["system"] = filled_in(own["system"], end_user)
    return TurnSettings.model_validate({**own, **overrides})


def check_model(key: ApiKey, model: str) -> None:
    if not key.may_use(model.removeprefix(PREFIX) if model.startswith(PREFIX) else None):
        names = ", ".join(PREFIX + name for name in key.agents or ()) or "none"
        raise Forbidden(f"model: this caller may use only its agents: {names}.")


def _check_restricted(key: ApiKey, body: NewTurn, betas: Sequence[str]) -> None:
    check_model(key, body.model)
    named = [name for name in TurnSettings.model_fields if name in body.model_fields_set and name != "model"]
    if named := named + ["anthropic-beta"] * any(map(str.strip, betas)):
        raise Forbidden(f"{', '.join(named)}: the agent sets this, and this caller cannot. Leave it out.")
    check_plain(blocks_of(body.content or []), "content")


def check_plain(blocks: Sequence[JsonObject], place: str) -> None:
    for position, block in enumerate(blocks):
        if not _is_plain(block):
            raise Forbidden(
                f"{place}: block {position} is not one that this caller may send. It may send text, "
                "images and documents, with no cache_control and no file_id."
            )


def _is_plain(block: object) -> bool:
    """A `file_id` would reach into the operator's account with the provider."""
    match block:
        case {"source": {"type": "file"}} | {"cache_control": dict()}:
            return False
        case {"type": kind} if kind not in _PLAIN_BLOCKS:
            return False
        case {"source": {"content": list(parts)}} | {"content": list(parts)}:
            return all(map(_is_plain, parts))
    return True
