"""Keys, and what they have spent."""

from typing import Literal, NotRequired

from typing_extensions import TypedDict

from threadgate.api.replies.common import More, Time
from threadgate.domain.identity import Period
from threadgate.domain.jsonio import JsonObject


class Key(TypedDict):
    id: str
    name: str
    scope: Literal["admin", "standard"]
    prefix: str
    max_spend_usd: float | None
    period: Period
    expires_at: Time | None
    end_user_id: str | None
    metadata: JsonObject | None
    agents: list[str] | None
    created_at: Time
    last_used_at: Time | None
    revoked: bool


class SavedKey(Key):
    warnings: NotRequired[list[str]]


class MintedKey(SavedKey):
    """The secret is shown only here."""

    secret: str


class KeyList(More):
    keys: list[Key]


class Counts(TypedDict):
    cost_micros: int
    request_count: int
    input_tokens: int
    output_tokens: int
    cache_creation_input_tokens: int
    cache_read_input_tokens: int


class KeyCounts(Counts):
    key_id: str
    key_name: str


class ModelCounts(Counts):
    model_slug: str


class EndUserCounts(Counts):
    end_user_id: str | None


class AgentCounts(Counts):
    agent: str | None


class DayCounts(Counts):
    day: str


class AccountUsage(TypedDict):
    from_ms: Time
    to_ms: Time
    total_cost_micros: int
    request_count: int
    total_input_tokens: int
    total_output_tokens: int
    total_cache_creation_input_tokens: int
    total_cache_read_input_tokens: int
    by_key: list[KeyCounts]
    by_model: list[ModelCounts]
    by_day: list[DayCounts]
    by_agent: list[AgentCounts]
    by_end_user: list[EndUserCounts] | None


class UsageEvent(ModelCounts):
    id: str
    created_at: Time
    thread_id: str
    request_id: str


class KeyUsage(KeyCounts):
    cap_micros: int | None
    by_model: list[ModelCounts]
    events: list[UsageEvent]


class Balance(TypedDict):
    balance_micros: int | None
    unlimited: bool
