"""Agents, the issuers of sign-in tokens, and erasure."""

from typing import Literal

from typing_extensions import TypedDict

from threadgate.api.replies.common import Ok, Time
from threadgate.domain.identity import Period


class LimitsOfUsers(TypedDict):
    max_spend_usd: float | None
    period: Period
    turns_per_minute: int | None


class Agent(TypedDict):
    """It also has each other field of a turn that it was given. `id` is what a turn's `model` takes."""

    id: str
    object: Literal["agent"]
    name: str
    version: int
    description: str
    model: str
    max_tokens: int
    user_limits: LimitsOfUsers
    created_at: Time
    updated_at: Time


class SavedAgent(Agent):
    warnings: list[str]


class Issuer(TypedDict):
    id: str
    object: Literal["issuer"]
    name: str
    issuer: str
    audience: str | list[str]
    agents: list[str]
    jwks_url: str | None
    user_claim: str | list[str]
    user_prefix: str
    metadata_claims: dict[str, str | list[str]]
    allow_anonymous: bool
    created_at: Time
    updated_at: Time


class SavedIssuer(Issuer):
    warnings: list[str]


class DeletedByName(Ok):
    name: str
    object: Literal["agent", "issuer"]
    deleted: Literal[True]


class Erased(Ok):
    """With how many keys were revoked, connections deleted and threads hidden."""

    id: str
    object: Literal["end_user"]
    deleted: Literal[True]
    keys: int
    connections: int
    threads: int
