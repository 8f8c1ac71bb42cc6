"""An agent: a turn's settings, kept on the server under a name."""

from msgspec import Struct

from threadgate.domain.errors import Forbidden
from threadgate.domain.identity import ApiKey, Period
from threadgate.domain.jsonio import JsonObject

PREFIX = "agent/"
"""A turn's `model` names an agent with this."""


class UserLimits(Struct, frozen=True):
    """For each end user of one agent, whichever key or token they come with."""

    cap_micros: int | None = None
    period: Period = "total"
    turns_per_minute: int | None = None


class Agent(Struct, frozen=True):
    name: str
    description: str
    settings: JsonObject
    """Fields of a turn, as the API takes them."""
    limits: UserLimits
    version: int = 0
    created_at: int = 0
    updated_at: int = 0


class AgentUse(Struct, frozen=True):
    """What a turn keeps of its agent beside the settings, also while it waits."""

    name: str
    version: int
    limits: UserLimits
    is_widened: bool = False
    """Its caller gave it settings of its own."""
    must_find_tools: bool = False
    """Those include its tools, so one that does not exist is the caller's mistake."""


def own_agent(use: AgentUse | None) -> str | None:
    """The agent whose restricted callers may go on with a turn."""
    return None if use is None or use.is_widened else use.name


def check_own(key: ApiKey, agent: str | None) -> None:
    if not key.may_use(agent):
        raise Forbidden(
            "The waiting turn has settings that are not those of this caller's agents, so it cannot "
            "go on with that turn. Cancel it, or send a new one."
        )
