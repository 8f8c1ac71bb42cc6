"""Who is calling, and whom a request is for."""

from collections.abc import Sequence
from hashlib import sha256
from typing import Literal, TypeAlias

from msgspec import Struct, field

from threadgate.domain.jsonio import JsonObject

Period: TypeAlias = Literal["day", "month", "total"]
"""After which a cap on spending starts again. Days and months are UTC's."""


class EndUser(Struct, frozen=True):
    """The trusted identity on a thread. Locks and templates read it; the model never sets it."""

    id: str | None = None
    metadata: JsonObject = field(default_factory=dict)

    def overlaid(self, fields: JsonObject) -> "EndUser":
        """A null among the `fields` removes one."""
        merged = {**self.metadata, **fields}
        return EndUser(self.id, {k: v for k, v in merged.items() if v is not None or k not in fields})


def user_digest(end_user_id: str) -> str:
    """Stands for the user in records that outlive them."""
    return sha256(end_user_id.encode()).hexdigest()


class ApiKey(Struct, frozen=True):
    """A sign-in token acts as one that is bound and restricted, and has its issuer's id and name."""

    id: str
    name: str
    scope: Literal["admin", "standard"]
    prefix: str = ""
    end_user: EndUser | None = None
    """Set on a bound key, which acts for this end user alone."""
    cap_micros: int | None = None
    created_at: int = 0
    last_used_at: int | None = None
    revoked: bool = False
    agents: Sequence[str] | None = None
    """Set on a restricted caller, which may use these and nothing else."""
    period: Period = "total"
    expires_at: int | None = None

    @property
    def is_admin(self) -> bool:
        return self.scope == "admin"

    @property
    def is_operator(self) -> bool:
        """Whether it is of a kind that stays on the developer's own servers."""
        return self.end_user is None and self.agents is None

    def has_expired(self, now_ms: int) -> bool:
        return self.expires_at is not None and self.expires_at <= now_ms

    def may_use(self, agent: str | None) -> bool:
        return self.agents is None or agent in self.agents

    def overlay(self, claimed: Sequence[str]) -> JsonObject:
        """What a restricted caller lays over a thread's metadata, of which `claimed` came from a caller.

        So a role that the user has since lost does not live on in the thread.
        """
        if self.agents is None or self.end_user is None:
            return {}
        return {**dict.fromkeys(claimed), **self.end_user.metadata}

    def home(self, end_user_id: str | None) -> str:
        """In a thread's place for calls that have none, so that a later one can read a stored result."""
        return f"caller_{user_digest(f'{self.id} {end_user_id}')[:32]}"

    def may_reach(self, creator_key_id: str, end_user_id: str | None) -> bool:
        """Whether this key may use a thread that the given key made for the given end user."""
        if self.end_user is not None:
            return self.end_user.id == end_user_id
        return self.is_admin or self.id == creator_key_id
