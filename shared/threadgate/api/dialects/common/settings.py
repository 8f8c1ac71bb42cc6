"""Whom another API's request is for, and what it runs with."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Annotated

from msgspec import Struct
from msgspec.structs import replace
from pydantic import ConfigDict, Field

from threadgate.api.access.agents import check_model, resolved
from threadgate.api.endpoint import Caller, validated
from threadgate.api.requests.fields import Body
from threadgate.api.requests.turn import ClientTool, TurnSettings
from threadgate.api.signin.claims import MAX_USER_CHARS
from threadgate.dispatch.request import Spec
from threadgate.domain import heavy
from threadgate.domain.agents import PREFIX, Agent
from threadgate.domain.errors import InvalidRequest, NotFound
from threadgate.domain.identity import EndUser
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import Thread
from threadgate.providers.model import MAX_TOKENS

_USUAL_MAX_TOKENS, _KNOWN_MAX_TOKENS = 4096, 32_000


class _Tool(ClientTool):
    model_config = ConfigDict(extra="allow")

    name: Annotated[str, Field(pattern="^[A-Za-z0-9_.-]{1,128}$")]


class _Tools(Body):
    tools: list[_Tool] = Field(max_length=1000)


class Asked(Struct):
    """A request's settings, as a turn names them. Empty ones count as left out."""

    model: str
    fields: JsonObject = {}
    tools: Sequence[JsonObject] = ()
    """Those that the caller runs."""
    betas: Sequence[str] = ()
    verbatim: JsonObject | None = None
    """More fields, for a model behind Anthropic's own API."""
    unused: Sequence[str] = ()
    """Fields that no model is sent, for a warning."""
    allowed: Sequence[JsonObject] | None = None
    """OpenAI's `allowed_tools`. An agent's stay only if it lists an `mcp` server."""


def named_user(caller: Caller, *given: object) -> str | None:
    """`given` are the API's own fields for that. A bound key or a token has no say in it."""
    if caller.key.end_user is not None:
        return caller.key.end_user.id
    header = caller.request.headers.get("x-end-user-id", "").strip()
    with suppress(UnicodeError):  # Starlette reads header bytes as Latin-1
        header = header.encode("latin-1").decode()
    user = next((each for each in (header, *given) if each not in (None, "")), None)
    if user is not None and not (isinstance(user, str) and len(user) <= MAX_USER_CHARS):
        raise InvalidRequest(f"The end user's id must be a string of at most {MAX_USER_CHARS} characters.")
    return user


def no_thread(caller: Caller, user: str | None) -> Thread:
    key = caller.key
    end_user = key.end_user if key.end_user and key.agents is None else EndUser(user)
    return Thread(caller.request_id, end_user, 0, 0, is_stored=False)


async def agent_in_path(caller: Caller) -> Agent:
    name = caller.request.path_params["agent"]
    check_model(caller.key, PREFIX + name)
    if (agent := await caller.store.agents.current(name, caller.opening.agent_stamp)) is None:
        raise NotFound(f"There is no agent called '{name[:64]}'. GET /v1/models lists them.")
    return agent


async def spec_of(caller: Caller, thread: Thread, asked: Asked) -> Spec:
    """These clients send settings by themselves, so a restricted caller's are ignored rather than refused."""
    check_model(caller.key, asked.model)
    if caller.key.agents is not None:
        asked = Asked(asked.model)
    fields = {name: value for name, value in asked.fields.items() if value not in (None, "", [], {})}
    if "max_tokens" not in fields and not asked.model.startswith(PREFIX):
        model = await caller.gateway.models.find(asked.model)
        most = (
            _USUAL_MAX_TOKENS if model.max_output >= MAX_TOKENS else min(model.max_output, _KNOWN_MAX_TOKENS)
        )
        fields["max_tokens"] = max(min(most, model.listing.context_tokens // 4), 1)
    body = await heavy.run(validated, TurnSettings, {**fields, "model": asked.model})
    _, spec = await resolved(caller, thread, body, asked.betas)
    tools = (await heavy.run(validated, _Tools, {"tools": asked.tools})).tools
    options = {**spec.options, **({} if asked.verbatim is None else {"verbatim": asked.verbatim})}
    spec = replace(
        spec,
        tools_mode=spec.tools_mode if spec.agent else "explicit",
        client_tools=[tool.model_dump() for tool in tools] or spec.client_tools,
        client_tool_mode="pause",
        options={**options, "unknown": [name[:64] for name in asked.unused[:16]]}
        if asked.unused
        else options,
        agent=spec.agent and replace(spec.agent, is_widened=spec.agent.is_widened or bool(tools)),
    )
    return spec if asked.allowed is None else _only(spec, asked.allowed)


def _only(spec: Spec, allowed: Sequence[JsonObject]) -> Spec:
    kinds, names = [str(tool.get("type")) for tool in allowed], [tool.get("name") for tool in allowed]
    served = [tool.get("name") for tool in allowed if tool.get("type") == "mcp"]
    if None not in served:
        spec = replace(spec, tools_mode="explicit", tool_ids=[id for id in spec.tool_ids if id in served])
    return replace(
        spec,
        client_tools=[tool for tool in spec.client_tools if tool["name"] in names],
        provider_tools=[
            tool for tool in spec.provider_tools if any(k.startswith(tool["name"]) for k in kinds)
        ],
    )
