"""The fields of a turn, and those of them that an agent can hold."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from threadgate.api.requests.content import System, UserContent
from threadgate.api.requests.fields import Body, Count, ToolName, at_most
from threadgate.api.requests.options import Options
from threadgate.api.requests.provider_tools import ProviderTools
from threadgate.api.requests.unknown import refuse_respelling
from threadgate.dispatch.request import OLDER_TOKENS, Spec
from threadgate.domain.agents import AgentUse
from threadgate.domain.jsonio import JsonObject
from threadgate.tools.inputs.checks import as_object
from threadgate.tools.toolbox import Mode

AGENT_MAX_TOKENS = 4096

ModelName = Annotated[str, Field(min_length=1, max_length=256)]


class ClientTool(Body):
    name: ToolName
    description: str = ""
    input_schema: Annotated[JsonObject, AfterValidator(as_object)] = Field({}, validate_default=True)


class ToolChoice(Body):
    type: Literal["auto", "any", "tool", "none"]
    name: str | None = None
    disable_parallel_tool_use: bool | None = None


class TurnContext(Body):
    strategy: Literal["summarize", "window"] = Field(
        "summarize", description="With `window`, the model is shown nothing before the last 50 rows."
    )
    max_tokens: Annotated[Count, Field(le=10**9)] = Field(
        OLDER_TOKENS, description="What the rows before those 50 may hold until the oldest are summarised."
    )
    model: ModelName | None = Field(None, description="Writes the summaries. By default, the turn's own.")


class TurnSettings(Options):
    model: ModelName = Field(description="An id from `GET /v1/models`.")
    fallback_models: list[ModelName] = Field(
        default_factory=list, max_length=8, description="Tried in order if a model fails before any output."
    )
    max_tokens: Annotated[Count, Field(le=10**9)] | None = Field(
        None, description="For each model call. Required, except with an agent."
    )
    system: System | None = None
    tools: Annotated[list[Annotated[str, Field(max_length=256)]], Field(max_length=1000)] | None = Field(
        None, description="The tools to offer: ids, names, or `server/tool`."
    )
    client_tools: list[ClientTool] = Field(
        default_factory=list, max_length=128, description="Tools that your app runs."
    )
    provider_tools: ProviderTools = Field(
        default_factory=list, description="Tools that the model's provider runs, such as its web search."
    )
    client_tool_mode: Literal["wait", "pause"] = Field(
        "wait", description="Wait 60 s for a client tool's result, or end the turn until it is posted."
    )
    if_busy: Literal["reject", "interrupt"] = Field(
        "reject", description="If a turn is running: answer 409, or cancel it first."
    )
    tools_mode: Mode | None = Field(None, description="`explicit` with `tools`, and otherwise `dynamic`.")
    tool_choice: ToolChoice | None = None
    context: TurnContext | None = Field(None, description="What stands in for old rows.")
    max_iterations: Annotated[Count, at_most(500)] = Field(
        8, description="The most model calls. Clamped to 500."
    )

    @model_validator(mode="before")
    @classmethod
    def _spot_definitions(cls, data: Any) -> Any:
        if isinstance(data.get("tools"), list) and any(isinstance(tool, dict) for tool in data["tools"]):
            raise ValueError(
                "tools: must be a list of tool ids. Register each tool with POST /v1/tools first, "
                "and send a provider's own in provider_tools"
            )
        return data

    @model_validator(mode="after")
    def _check_mode(self) -> Self:
        if self.tools is not None and self.tools_mode not in (None, "explicit"):
            raise ValueError(
                f"tools_mode: '{self.tools_mode}' cannot go with a tools array. Send one or the other"
            )
        return self

    def given(self) -> JsonObject:
        """The settings that the request named."""
        named = [name for name in TurnSettings.model_fields if name in self.model_fields_set]
        return self.model_dump(include=set(named), exclude_unset=True, exclude_none=True)

    def spec(self, agent: AgentUse | None = None) -> Spec:
        context = self.context or TurnContext()
        return Spec(
            models=list(dict.fromkeys([self.model, *self.fallback_models])),
            max_tokens=self.max_tokens or AGENT_MAX_TOKENS,
            max_iterations=self.max_iterations,
            tools_mode=self.tools_mode or ("dynamic" if self.tools is None and not agent else "explicit"),
            tool_ids=self.tools or [],
            client_tools=[tool.model_dump() for tool in self.client_tools],
            client_tool_mode=self.client_tool_mode,
            tool_choice=None if self.tool_choice is None else self.tool_choice.model_dump(exclude_none=True),
            system=self.system,
            older_tokens=context.max_tokens if context.strategy == "summarize" else None,
            summary_model=context.model,
            provider_tools=[tool.spec() for tool in self.provider_tools],
            options=self.for_the_model(),
            agent=agent,
        )


class NewTurn(TurnSettings):
    content: UserContent | None = Field(
        None,
        description="The new user turn: text, or Anthropic's content blocks. Required, except to regenerate.",
    )
    replace_from_seq: Count | None = Field(
        None,
        description="Supersedes this user's row and all later rows. With no `content`, it is sent again.",
    )
    stream: bool = Field(False, description="Answer with events.")
    qlaud_runtime: JsonObject | None = Field(None, description="Its `max_iterations` counts as the turn's.")

    @model_validator(mode="before")
    @classmethod
    def _spot_messages_api(cls, data: Any) -> Any:
        refuse_respelling(data, "replace_from_seq")
        match data:
            case {"qlaud_runtime": {"max_iterations": most}} if (
                most is not None and data.get("max_iterations") is None
            ):
                data = {**data, "max_iterations": most}
        if "messages" in data and "content" not in data:
            raise ValueError(
                "content: is required. Send only the new user turn as content, not a messages array"
            )
        return data

    @model_validator(mode="after")
    def _check_required(self) -> Self:
        if self.content is None and self.replace_from_seq is None:
            raise ValueError("content: is required")
        return self
