"""Pieces of the request models."""

import re
from collections.abc import Callable
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    RootModel,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)

from threadgate.domain.agents import PREFIX
from threadgate.domain.jsonio import JsonObject

_TOOL_NAME = "[A-Za-z0-9_-]{1,64}"
# Left unsaid, a client generator refuses the array, and takes the object for an empty one.
_OPEN: dict[str, JsonObject] = {"array": {"items": {}}, "object": {"additionalProperties": True}}

_BUILT_WHEN_USED = ConfigDict(defer_build=True)  # each function's cold start pays only for its own routes


class Body(BaseModel):
    """Unknown fields are ignored, and null means that a field is left out."""

    model_config = _BUILT_WHEN_USED

    @model_validator(mode="before")
    @classmethod
    def _drop_nulls(cls, data: Any) -> Any:
        return (
            {name: value for name, value in data.items() if value is not None}
            if isinstance(data, dict)
            else data
        )


class Strict(Body):
    """A misspelt limit must not pass for none."""

    model_config = ConfigDict(extra="forbid")


class Query(BaseModel):
    """An empty parameter counts as left out, except one that narrows whose data is shown."""

    model_config = _BUILT_WHEN_USED

    @model_validator(mode="before")
    @classmethod
    def _drop_empty(cls, data: dict[str, str]) -> dict[str, str]:
        return {name: value for name, value in data.items() if value or name == "end_user_id"}


class Unchecked(RootModel[JsonObject]):
    """A body that is handed on whole, to code that checks it as it checks a stored config."""

    model_config = ConfigDict(defer_build=True)


def also(fields: dict[str, tuple[str, str]], *required: str) -> Callable[[JsonObject], None]:
    """Describes the fields that a model hands on unchecked, each by its JSON types and its meaning."""

    def add(schema: JsonObject) -> None:
        for name, (types, meaning) in fields.items():
            options = [{"type": each, **_OPEN.get(each, {})} for each in types.split()]
            typed = {"anyOf": options} if options[1:] else options[0]
            schema.setdefault("properties", {})[name] = {**typed, "description": meaning}
        if required:
            schema["required"] = [*required]

    return add


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


def _tool_name(name: str) -> str:
    if not re.fullmatch(_TOOL_NAME, name):
        raise ValueError("must be 1 to 64 letters, digits, underscores or hyphens")
    return name


def _bare_agent(name: Any) -> Any:
    return name.removeprefix(PREFIX) if isinstance(name, str) else name


def micros(usd: float | None) -> int | None:
    return None if usd is None else round(usd * 1_000_000)


def usd(micros: int | None) -> float | None:
    return None if micros is None else micros / 1_000_000


def said_as(message: str) -> WrapValidator:
    """One message for a union, in place of one for each of its members."""

    def check(value: Any, validate: ValidatorFunctionWrapHandler) -> Any:
        try:
            return validate(value)
        except ValidationError:
            raise ValueError(message) from None

    return WrapValidator(check)


def at_most(most: int) -> AfterValidator:
    return AfterValidator(lambda limit: min(limit, most))


Count = Annotated[int, Field(ge=1), BeforeValidator(_not_boolean)]
Amount = Annotated[float, Field(ge=0, le=1e9, allow_inf_nan=False), BeforeValidator(_not_boolean)]
ToolName = Annotated[str, AfterValidator(_tool_name), Field(json_schema_extra={"pattern": f"^{_TOOL_NAME}$"})]
AgentNames = Annotated[list[Annotated[ToolName, BeforeValidator(_bare_agent)]], Field(max_length=100)]
EndUserId = Annotated[str, Field(min_length=1, max_length=256)]


class PageQuery(Query):
    limit: Annotated[Count, at_most(200)] = Field(100, description="Clamped to 200.")
    cursor: str | None = Field(None, description="The last page's `next_cursor`.")
