"""API keys. Only a secret's SHA-256 is stored."""

import hashlib
import secrets
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import suppress

from msgspec.structs import replace

from threadgate.domain import jsonio
from threadgate.domain.errors import Conflict, InvalidRequest, NotFound, Unavailable
from threadgate.domain.identity import ApiKey, EndUser, user_digest
from threadgate.domain.ids import is_id, now_ms
from threadgate.storage.table.interface import (
    EXISTS,
    FORMAT,
    FORMAT_3,
    Condition,
    ConditionFailed,
    Delete,
    Is,
    Item,
    Key,
    Lacks,
    Put,
    Range,
    Table,
    Update,
    Write,
)
from threadgate.storage.table.paging import Page, before, cut

_TRIES = 20
_AT_ONCE = 100


class Keys:
    def __init__(self, table: Table, account: str) -> None:
        self._table = table
        self._account = account
        self._directory = f"{account}#keys"

    async def create(self, key: ApiKey) -> tuple[ApiKey, str]:
        """Store `key` under a new secret, which is returned this once."""
        secret = _new_secret()
        key = replace(key, prefix=secret[:16], created_at=now_ms())
        await self._table.write(*self._storing(key, self.place_of(secret)))
        return key, secret

    async def rotate(self, key_id: str) -> tuple[ApiKey, str]:
        """The old secret stops working in the write that stores the new one."""
        secret = _new_secret()

        async def move(key: ApiKey, old: Key, unchanged: Sequence[Condition]) -> ApiKey:
            if key.revoked:
                raise InvalidRequest("This key has been revoked, so it gets no new secret. Create another.")
            key = replace(key, prefix=secret[:16])
            await self._table.write(Delete(old, when=unchanged), *self._storing(key, self.place_of(secret)))
            return key

        return await self._revising(key_id, move), secret

    async def change(self, key_id: str, edit: Callable[[ApiKey], ApiKey], *also: Write) -> ApiKey:
        async def store(key: ApiKey, home: Key, unchanged: Sequence[Condition]) -> ApiKey:
            item = _write(key := edit(key))
            await self._table.write(
                Update(home, item, {"revision": 1}, unchanged), self.entry(item, home), *also
            )
            return key

        return await self._revising(key_id, store)

    async def revoke(self, key_id: str) -> None:
        await self.change(key_id, lambda key: replace(key, revoked=True))

    async def erase(self, key_id: str, *also: Write) -> None:
        """Revoke it, and keep nothing that says whose it was."""
        await self.change(key_id, lambda key: replace(key, revoked=True, name="", end_user=None), *also)

    def entry(self, key: Item, home: Key) -> Update:
        """What must be written with a key, for it to be found by its id or by its end user."""
        user = user_digest(key["end_user_id"]) if key.get("end_user_id") else ""
        return Update(Key(self._directory, key["id"]), {"digest": home.pk.rpartition("#")[2], "user": user})

    def place_of(self, secret: str) -> Key:
        return self._home(hashlib.sha256(secret.encode()).hexdigest())

    async def touch(self, secret: str) -> None:
        with suppress(Unavailable, ConditionFailed):
            await self._table.update(Update(self.place_of(secret), {"last_used_at": now_ms()}, when=[EXISTS]))

    async def list(self, limit: int, cursor: str | None) -> Page[ApiKey]:
        entries = await self._table.first(before(Range(self._directory), cursor), limit + 1)
        page = cut(
            await self._table.get_many([self._home(entry["digest"]) for entry in entries]), limit, "id"
        )
        return Page([read_key(item) for item in page.items], page.next_cursor)

    async def of_user(self, end_user_id: str) -> AsyncIterator[ApiKey]:
        """An entry of the first release does not say whose its key is, so that key is read."""
        user = user_digest(end_user_id)
        entries = self._table.query(Range(self._directory), 5000)
        homes = [self._home(entry["digest"]) async for entry in entries if entry.get("user", user) == user]
        for at in range(0, len(homes), _AT_ONCE):
            for item in await self._table.get_many(homes[at : at + _AT_ONCE]):
                if item.get("end_user_id") == end_user_id:
                    yield read_key(item)

    async def get(self, key_id: str) -> ApiKey:
        return read_key(await self._find(key_id))

    async def _revising(
        self, key_id: str, write: Callable[[ApiKey, Key, Sequence[Condition]], Awaitable[ApiKey]]
    ) -> ApiKey:
        """So that no change is lost to another, least of all a revocation."""
        for _ in range(_TRIES):
            item = await self._find(key_id)
            same = Is("revision", "=", item["revision"]) if "revision" in item else Lacks("revision")
            with suppress(ConditionFailed):
                return await write(read_key(item), Key(item["pk"], item["sk"]), [EXISTS, same])
        raise _contended()

    async def _find(self, key_id: str) -> Item:
        for _ in range(_TRIES):
            entry = await self._table.get(Key(self._directory, key_id)) if is_id(key_id) else None
            if entry is None:
                raise NotFound("No such key. GET /v1/keys lists their ids.")
            if item := await self._table.get(self._home(entry["digest"])):  # unless it was just rotated
                return item
        raise _contended()

    def _storing(self, key: ApiKey, home: Key) -> Sequence[Write]:
        item = {**_write(key), "last_used_at": key.last_used_at}
        return [Put(home, item), self.entry(item, home)]

    def _home(self, digest: str) -> Key:
        return Key(f"{self._account}#key#{digest}", "key")


def _new_secret() -> str:
    return f"qlk_live_{secrets.token_hex(32)}"


def _contended() -> Conflict:
    return Conflict("The key is being changed by other requests. Try again.")


def _write(key: ApiKey) -> Item:
    limits = {
        "agents": None if key.agents is None else jsonio.dumps(key.agents),
        "period": None if key.period == "total" else key.period,
        "expires_at": key.expires_at,
    }
    return {
        # A version that knows none of these limits must not take the key for one without them.
        "v": FORMAT_3 if any(limits.values()) else FORMAT,
        "id": key.id,
        "name": key.name,
        "scope": key.scope,
        "prefix": key.prefix,
        "end_user_id": key.end_user and key.end_user.id,
        "metadata": key.end_user and jsonio.dumps(key.end_user.metadata),
        "cap_micros": key.cap_micros,
        "created_at": key.created_at,
        "revoked": key.revoked or None,
        **limits,
    }


def read_key(item: Item) -> ApiKey:
    bound = "end_user_id" in item
    return ApiKey(
        id=item["id"],
        name=item["name"],
        scope=item["scope"],
        prefix=item["prefix"],
        end_user=EndUser(item["end_user_id"], jsonio.loads(item["metadata"])) if bound else None,
        cap_micros=item.get("cap_micros"),
        created_at=item["created_at"],
        last_used_at=item.get("last_used_at"),
        revoked=item.get("revoked", False),
        agents=jsonio.loads(item["agents"]) if "agents" in item else None,
        period=item.get("period", "total"),
        expires_at=item.get("expires_at"),
    )
