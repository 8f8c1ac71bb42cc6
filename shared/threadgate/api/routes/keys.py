"""/v1/keys"""

from collections.abc import Sequence
from datetime import datetime
from typing import Annotated, Any, Literal, Self, cast

from msgspec.structs import replace
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from threadgate.api.endpoint import Caller, NoBody, route
from threadgate.api.replies import account as replies
from threadgate.api.replies.common import Ok
from threadgate.api.requests import unknown
from threadgate.api.requests.fields import AgentNames, Amount, Body, Count, EndUserId, PageQuery, micros, usd
from threadgate.api.responses import Created, Json, more_after
from threadgate.api.routes.agents import missing_agents
from threadgate.domain.agents import PREFIX
from threadgate.domain.errors import InvalidRequest
from threadgate.domain.identity import ApiKey, EndUser, Period
from threadgate.domain.ids import new_sorted_id, now_ms
from threadgate.domain.jsonio import JsonObject
from threadgate.storage.records.money.meters import start_of
from threadgate.storage.records.threads.threads import dump_metadata
from threadgate.storage.store import Store

_UNRESTRICTED = (
    "This key can call every tool, with any model and system prompt. Before it goes into a browser, "
    "restrict it with agents."
)
_UNBOUND = "This key has no end_user_id, so it can act as any end user. Keep it on your server."


def _from_iso(value: Any) -> Any:
    if not isinstance(value, str) or value.strip().isdecimal():
        return value
    try:
        moment = datetime.fromisoformat(value.strip())
    except ValueError:
        moment = None
    if moment is None or moment.tzinfo is None:
        raise ValueError("must be epoch milliseconds, or a time with its zone such as 2030-01-31T12:00:00Z")
    return int(moment.timestamp() * 1000)


def _in_milliseconds(ms: int) -> int:
    if not 10**11 < ms < 10**15:
        raise ValueError("must be in milliseconds since 1970, not in seconds")
    return ms


Expiry = Annotated[Count, BeforeValidator(_from_iso), AfterValidator(_in_milliseconds)]


class NewKey(Body):
    model_config = ConfigDict(extra="allow")

    name: Annotated[str, Field(max_length=256)] = ""
    scope: Literal["standard", "admin", "master"] = Field("standard", description="`master` means `admin`.")
    max_spend_usd: Amount | None = Field(None, description="A cap on what the key spends in each `period`.")
    period: Period = Field("total", description="When the cap starts again, in UTC.")
    expires_at: Expiry | None = Field(None, description="Epoch milliseconds, or ISO 8601 with a zone.")
    end_user_id: EndUserId | None = Field(None, description="Binds the key to one end user.")
    metadata: JsonObject = Field(default_factory=dict, description="What a bound key's threads get.")
    agents: AgentNames | None = Field(None, description="Restricts the key to these agents.")

    @model_validator(mode="after")
    def _check_binding(self) -> Self:
        unknown.refuse_near_misses(self.model_extra or {}, [n for n in unknown.OF_KEYS if n != "agents"])
        if self.end_user_id is None and self.metadata:
            raise ValueError("metadata: belongs to a bound key. Add end_user_id, or leave metadata out")
        if self.end_user_id is not None and self.scope != "standard":
            raise ValueError("scope: a key with end_user_id must have the standard scope")
        return self


class KeyChange(BaseModel):
    """Send at least one of these."""

    model_config = ConfigDict(extra="allow")

    max_spend_usd: Amount | None = Field(None, description="Null removes the cap.")
    period: Period | None = None
    expires_at: Expiry | None = Field(None, description="Null removes the expiry.")
    agents: AgentNames | None = Field(None, description="A restricted key stays so.")


async def create_key(caller: Caller[NewKey]) -> Created[replies.MintedKey]:
    """Create a key."""
    body = await caller.body()
    await _refuse_misnamed_agents(caller.store, body.model_extra or {})
    dump_metadata(body.metadata)  # it must fit the threads that the key will make
    draft = ApiKey(
        id=new_sorted_id("key"),
        name=body.name,
        scope="standard" if body.scope == "standard" else "admin",
        end_user=None if body.end_user_id is None else EndUser(body.end_user_id, body.metadata),
        cap_micros=micros(body.max_spend_usd),
        agents=body.agents,
        period=body.period,
        expires_at=body.expires_at,
    )
    warnings = [*unknown.warnings_of(body.model_extra or {}, NewKey.model_fields)]
    warnings += await _review(caller.store, draft)
    warnings += [_UNRESTRICTED] if draft.end_user and draft.agents is None else []
    key, secret = await caller.store.keys.create(draft)
    return Created({**_show_saved(key, warnings), "secret": secret})


async def _refuse_misnamed_agents(store: Store, others: JsonObject) -> None:
    """A field such as `agent` may be a mere label, unless it names an agent."""
    for field, value in others.items():
        given = value[:20] if isinstance(value, list) else [value]
        names = [name.removeprefix(PREFIX)[:64] for name in given if isinstance(name, str)]
        if unknown.meant(field, ["agents"]) and await store.agents.get_many(names):
            unknown.refuse_near_misses({field: value}, ["agents"])


async def list_keys(caller: Caller[NoBody, PageQuery]) -> Json[replies.KeyList]:
    """List keys."""
    query = caller.query()
    page = await caller.store.keys.list(query.limit, query.cursor)
    return Json({**more_after(page), "keys": [_show(key) for key in page.items]})


async def change_key(caller: Caller[KeyChange]) -> Json[replies.SavedKey]:
    """Change a key's cap, expiry or agents."""
    store, body = caller.store, await caller.body()
    old = await store.keys.get(caller.path_id)
    # What is sent back just as it was read asks for nothing.
    shown: JsonObject = {**_show(old)}
    others = {name: value for name, value in (body.model_extra or {}).items() if value != shown.get(name)}
    for name in others.keys() & {"end_user_id", "metadata", "scope", "revoked"}:
        raise InvalidRequest(f"{name}: cannot be changed. Revoke this key with DELETE, and create another.")
    unknown.refuse_near_misses(others, unknown.OF_KEYS)
    new = replace(old, **(changes := _changes(body, old)))
    warnings = [*unknown.warnings_of(others, KeyChange.model_fields), *await _review(store, new)]
    if new.cap_micros is not None and (old.cap_micros is None or new.period != old.period):
        spent = await store.ledger.spent(old.id, start_of(new.period))
        await store.meters.start_cap(old.id, new.period, spent)
    return Json(_show_saved(await store.keys.change(old.id, lambda key: replace(key, **changes)), warnings))


async def rotate_key(caller: Caller) -> Json[replies.MintedKey]:
    """Give a key a new secret, in place of its old one. It keeps its id, threads and spend."""
    key, secret = await caller.store.keys.rotate(caller.path_id)
    return Json({**_show_saved(key, []), "secret": secret})


async def revoke_key(caller: Caller) -> Json[Ok]:
    """Revoke a key."""
    await caller.store.keys.revoke(caller.path_id)
    return Json({"ok": True})


def _changes(body: KeyChange, old: ApiKey) -> JsonObject:
    changes = {name: getattr(body, name) for name in body.model_fields_set & KeyChange.model_fields.keys()}
    if not changes:
        raise InvalidRequest("max_spend_usd: is required, unless there is a period, expires_at or agents.")
    if old.agents is not None and changes.get("agents", ()) is None:
        raise InvalidRequest("agents: a restricted key stays restricted. Send a list, or create another key.")
    if "max_spend_usd" in changes:
        changes["cap_micros"] = micros(changes.pop("max_spend_usd"))
    return changes | ({"period": body.period or "total"} if "period" in changes else {})


async def _review(store: Store, key: ApiKey) -> list[str]:
    warnings = ["expires_at has passed, so this key does not work."] if key.has_expired(now_ms()) else []
    if key.agents is None:
        return warnings
    if key.is_admin:
        raise InvalidRequest("agents: an admin key cannot be restricted. Use the standard scope.")
    return [*warnings, *await missing_agents(store, key.agents), *([] if key.end_user else [_UNBOUND])]


def _show_saved(key: ApiKey, warnings: Sequence[str]) -> replies.SavedKey:
    return cast(replies.SavedKey, {**_show(key), **({"warnings": warnings} if warnings else {})})


def _show(key: ApiKey) -> replies.Key:
    return {
        "id": key.id,
        "name": key.name,
        "scope": key.scope,
        "prefix": key.prefix,
        "max_spend_usd": usd(key.cap_micros),
        "period": key.period,
        "expires_at": key.expires_at,
        "end_user_id": key.end_user.id if key.end_user else None,
        "metadata": key.end_user.metadata if key.end_user else None,
        "agents": None if key.agents is None else [*key.agents],
        "created_at": key.created_at,
        "last_used_at": key.last_used_at,
        "revoked": key.revoked,
    }


ROUTES = [
    route("tools", "POST", "/v1/keys", create_key, admin=True),
    route("tools", "GET", "/v1/keys", list_keys, admin=True),
    route("tools", "PATCH", "/v1/keys/{id}", change_key, admin=True),
    route("tools", "POST", "/v1/keys/{id}/rotate", rotate_key, admin=True),
    route("tools", "DELETE", "/v1/keys/{id}", revoke_key, admin=True),
]
