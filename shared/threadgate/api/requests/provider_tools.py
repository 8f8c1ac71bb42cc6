"""The tools that a provider runs itself, as a turn asks for them."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, model_validator

from threadgate.api.requests.fields import Strict
from threadgate.domain.jsonio import JsonObject

_Short = Annotated[str, Field(min_length=1, max_length=256)]
_Domains = Annotated[list[_Short], Field(min_length=1, max_length=100)]
_ONLY_FOR = {
    "allowed_domains": ("web_search", "web_fetch"),
    "blocked_domains": ("web_search", "web_fetch"),
    "user_location": ("web_search",),
    "search_context_size": ("web_search",),
    "max_content_tokens": ("web_fetch",),
    "citations": ("web_fetch",),
}


class UserLocation(Strict):
    type: Literal["approximate"] = "approximate"
    city: _Short | None = None
    region: _Short | None = None
    country: _Short | None = None
    timezone: _Short | None = None


class Citations(Strict):
    enabled: bool


class ProviderTool(Strict):
    type: Annotated[str, Field(pattern="^(web_search|web_fetch|code_execution)(_[0-9]{8})?$")] = Field(
        description="`web_search`, `web_fetch` or `code_execution`. Claude takes a dated version too."
    )
    name: _Short | None = Field(None, description="Ignored, so that Anthropic's own form can be sent.")
    max_uses: Annotated[int, Field(ge=1, le=50)] | None = Field(None, description="5 for each model call.")
    allowed_domains: _Domains | None = None
    blocked_domains: _Domains | None = None
    user_location: UserLocation | None = None
    search_context_size: Literal["low", "medium", "high"] | None = None
    max_content_tokens: Annotated[int, Field(ge=1, le=1_000_000)] | None = None
    citations: Citations | None = None

    @property
    def kind(self) -> str:
        return self.type.rstrip("_0123456789")

    @model_validator(mode="after")
    def _check_fields(self) -> Any:
        if self.allowed_domains and self.blocked_domains:
            raise ValueError("takes allowed_domains or blocked_domains, not both")
        for name, kinds in _ONLY_FOR.items():
            if getattr(self, name) is not None and self.kind not in kinds:
                raise ValueError(f"{self.kind} takes no {name}")
        return self

    def spec(self) -> JsonObject:
        return {**self.model_dump(exclude_none=True), "name": self.kind}


def _each_once(tools: list[ProviderTool]) -> list[ProviderTool]:
    if len({tool.kind for tool in tools}) < len(tools):
        raise ValueError("must name each kind of tool once")
    return tools


ProviderTools = Annotated[list[ProviderTool], Field(max_length=3), AfterValidator(_each_once)]
