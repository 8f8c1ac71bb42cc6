"""An agent: a turn's settings, kept on the server under a name."""

from msgspec import Struct

from threadgate.domain.identity import Period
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
    """Its caller gave it models or tools of its own."""
