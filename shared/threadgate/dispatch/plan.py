"""The models and tools that a request comes to."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Self

from msgspec import Struct, convert
from msgspec.structs import replace

from threadgate.dispatch.request import Spec
from threadgate.domain import heavy
from threadgate.domain.agents import AgentUse
from threadgate.domain.errors import InvalidRequest
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import Prompt
from threadgate.providers.model import Model
from threadgate.providers.resolver import Resolver
from threadgate.providers.shapes.outgoing.names import Names
from threadgate.storage.store import Store
from threadgate.templating.placeholders import loosely
from threadgate.tools.calling.runner import Runner
from threadgate.tools.inputs.checks import checked
from threadgate.tools.registry.tools import Registry
from threadgate.tools.toolbox import Toolbox


class TurnServices(Struct, frozen=True):
    store: Store
    models: Resolver
    registry: Registry
    runner: Runner


class TurnPlan(Struct, frozen=True):
    spec: Spec
    models: Sequence[Model]
    toolbox: Toolbox
    client_schemas: Mapping[str, JsonObject]
    """Of the tools that the caller runs, by name."""
    first_prompt: Prompt
    summarizer: Model | None
    """Without one, the model that is being asked writes the summaries."""
    warnings: Sequence[str] = ()

    @classmethod
    async def make(cls, services: TurnServices, spec: Spec, *, for_end_user: bool) -> Self:
        toolbox = await Toolbox.open(services.registry, services.runner, spec.tools_mode, spec.tool_ids)
        if toolbox.missing and (spec.agent is None or spec.agent.must_find_tools):
            raise InvalidRequest(
                f"tools: '{toolbox.missing[0]}' is not a registered tool. Pass an id or a name from "
                "GET /v1/tools, or an MCP server's, or server/tool."
            )
        names = Counter(tool["name"] for tool in (*toolbox.specs, *spec.client_tools))
        # Whoever holds a bound key is trusted no more than the model is.
        taken = await taken_names(services.registry) if for_end_user and spec.client_tools else set()
        for position, tool in enumerate(spec.client_tools):
            if names[name := tool["name"]] > 1:
                raise InvalidRequest(f"client_tools: two tools of this turn are named '{name}'. Rename one.")
            if loosely(name) in taken:
                raise InvalidRequest(f"client_tools: '{name}' is a gateway tool's name. Rename it.")
            try:
                await checked(tool["input_schema"])
            except InvalidRequest as error:
                raise InvalidRequest(f"client_tools.{position}.{error.message}") from None
        if not toolbox.missing:
            return await cls._with(services, spec, toolbox)
        # Whoever talks to an agent cannot fix it, so it goes on without a tool that was deleted.
        plan = await cls._with(services, replace(spec, tool_choice=_unforced(spec.tool_choice)), toolbox)
        return replace(
            plan, warnings=[f"tools: the agent's '{name}' no longer exists." for name in toolbox.missing]
        )

    @classmethod
    async def resume(cls, services: TurnServices, stored: JsonObject) -> Self:
        """A tool that was deleted while the turn waited is not offered, nor one whose name was taken."""
        spec = Spec(**{**stored, "agent": convert(stored.get("agent"), AgentUse | None)})
        toolbox = await Toolbox.open(services.registry, services.runner, spec.tools_mode, spec.tool_ids)
        taken = {tool["name"] for tool in toolbox.specs}
        own = [tool for tool in spec.client_tools if tool["name"] not in taken]
        spec = replace(spec, client_tools=own, tool_choice=_unforced(spec.tool_choice))
        return await cls._with(services, spec, toolbox)

    @classmethod
    async def _with(cls, services: TurnServices, spec: Spec, toolbox: Toolbox) -> Self:
        models = [await services.models.find(name) for name in spec.models]
        tools = [*toolbox.specs, *spec.client_tools]
        client_schemas = {tool["name"]: tool["input_schema"] for tool in spec.client_tools}
        choice = _checked_choice(spec.tool_choice, [tool["name"] for tool in tools])
        if choice and choice["type"] == "none":
            # The model is not trusted to keep to that.
            toolbox, client_schemas = Toolbox(services.runner, []), {}
        prompt = Prompt(
            spec.max_tokens, system=spec.system, tools=tools, tool_choice=choice, options=spec.options
        )
        return cls(spec, models, toolbox, client_schemas, prompt, await _summarizer(services, spec))

    def prompt(self, iteration: int) -> Prompt:
        if iteration == 1:
            return self.first_prompt
        return replace(self.first_prompt, tool_choice=_unforced(self.first_prompt.tool_choice))


async def _summarizer(services: TurnServices, spec: Spec) -> Model | None:
    try:
        return await services.models.find(spec.summary_model) if spec.summary_model else None
    except InvalidRequest as error:
        raise InvalidRequest(f"context.model: {error.message.removeprefix('model: ')}") from None


async def taken_names(registry: Registry) -> set[str]:
    """Those of the gateway's tools, as `loosely` spells them."""
    theirs = await registry.names()
    return await heavy.run_on([*theirs], _spellings, theirs)


def _spellings(names: set[str]) -> set[str]:
    """With the alias under which a model is shown a name that providers do not take."""
    aliases = Names(names)
    return {loosely(each) for name in names for each in (name.replace("/", ""), aliases.alias(name))}


def _checked_choice(choice: JsonObject | None, names: Sequence[str]) -> JsonObject | None:
    if choice is None or (not names and choice["type"] in ("auto", "none")):
        return None
    if not names:
        raise InvalidRequest("tool_choice: forces a tool, but this turn has none. List tool ids in tools.")
    if choice["type"] == "tool" and choice.get("name") not in names:
        raise InvalidRequest("tool_choice.name: must be the name of one of this turn's tools.")
    return choice


def _unforced(choice: JsonObject | None) -> JsonObject | None:
    """Forcing a tool on every call would leave the model no way to answer."""
    if choice is None or choice["type"] not in ("any", "tool"):
        return choice
    return {**{name: value for name, value in choice.items() if name != "name"}, "type": "auto"}
