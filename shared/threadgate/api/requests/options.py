"""The fields of a turn that are for the model."""

import re
from collections.abc import Sequence
from typing import Annotated, Any, Self

from pydantic import Field, ModelWrapValidatorHandler, PrivateAttr, model_validator

from threadgate.api.requests.fields import Amount, Body
from threadgate.domain.errors import InvalidRequest
from threadgate.domain.jsonio import JsonObject

_BETA = "[A-Za-z0-9][A-Za-z0-9._-]{0,127}"
_MAX_BETAS = 32
_MAX_UNKNOWN = 16


class Options(Body):
    """The Messages API's own, which each model is sent as far as it takes them."""

    temperature: Amount | None = None
    top_p: Amount | None = None
    top_k: Annotated[int, Field(ge=0, le=10**9)] | None = None
    stop_sequences: Annotated[list[Annotated[str, Field(max_length=256)]], Field(max_length=64)] | None = None
    thinking: JsonObject | None = None
    output_config: JsonObject | None = None
    cache_control: JsonObject | None = None
    metadata: JsonObject | None = None
    service_tier: str | None = None
    inference_geo: Annotated[str, Field(min_length=1, max_length=64)] | None = Field(
        None, description="Where the model must run, such as `us`. A model that cannot promise it is refused."
    )
    betas: (
        Annotated[list[Annotated[str, Field(pattern=f"^{_BETA}$")]], Field(max_length=_MAX_BETAS)] | None
    ) = Field(None, description="Anthropic's betas. Those in an `anthropic-beta` header are added.")
    _unknown: Sequence[str] = PrivateAttr(())

    @model_validator(mode="wrap")
    @classmethod
    def _note_unknown(cls, data: Any, validate: ModelWrapValidatorHandler[Self]) -> Self:
        options, known = validate(data), cls.model_fields
        unknown = [name for name, value in data.items() if name not in known and value is not None]
        options._unknown = [name[:64] for name in unknown[:_MAX_UNKNOWN]]
        return options

    def take_unknown(self, other: "Options") -> None:
        self._unknown = other._unknown

    def add_betas(self, headers: Sequence[str]) -> None:
        given = [beta for header in headers for part in header.split(",") if (beta := part.strip())]
        if len(given) > _MAX_BETAS or not all(re.fullmatch(_BETA, beta) for beta in given):
            raise InvalidRequest(f"anthropic-beta: must be up to {_MAX_BETAS} names, with commas between.")
        if given:
            self.betas = [*(self.betas or []), *given]

    def for_the_model(self) -> JsonObject:
        """With the names of the fields that were ignored, so that the reply can warn of them."""
        options = self.model_dump(include=set(Options.model_fields), exclude_none=True)
        return {**options, "unknown": self._unknown} if self._unknown else options
