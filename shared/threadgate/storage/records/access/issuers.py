"""The issuers of sign-in tokens, and the last key set that each was seen to have.

All issuers are one item. A request reads it along with its thread, and one write keeps their users apart.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache

from msgspec import Struct, json

from threadgate.domain.errors import Conflict, InvalidRequest, NotFound
from threadgate.domain.ids import new_id
from threadgate.storage.table.interface import MISSING, ConditionFailed, Is, Item, Key, Put, Table

_MAX_BYTES = 64 * 1024
_TRIES = 20


class Issuer(Struct, frozen=True):
    id: str
    name: str
    issuer: str
    audience: str | list[str]
    agents: list[str]
    jwks_url: str | None
    user_claim: str | list[str]
    user_prefix: str
    metadata_claims: dict[str, str | list[str]]
    allow_anonymous: bool
    created_at: int
    updated_at: int

    @property
    def audiences(self) -> list[str]:
        return [self.audience] if isinstance(self.audience, str) else self.audience


class Issuers:
    def __init__(self, table: Table, account: str) -> None:
        self._table = table
        self._key_sets = f"{account}#key-sets"
        self.place = Key(f"{account}#issuers", "all")

    async def all(self) -> Sequence[Issuer]:
        return read_issuers(await self._table.get(self.place))

    async def get(self, name_or_id: str) -> Issuer:
        for issuer in await self.all():
            if name_or_id in (issuer.id, issuer.name):
                return issuer
        raise _no_such_issuer()

    async def put(self, issuer: Issuer, *, is_new: bool) -> None:
        def with_it(issuers: Sequence[Issuer]) -> list[Issuer]:
            others = [other for other in issuers if other.id != issuer.id]
            if not is_new and len(others) == len(issuers):
                raise _no_such_issuer()
            for other in others:
                _check_apart(issuer, other)
            return sorted([*others, issuer], key=lambda each: each.id, reverse=True)

        await self._change(with_it)

    async def delete(self, issuer: Issuer) -> None:
        await self._change(lambda issuers: [other for other in issuers if other.id != issuer.id])

    async def key_set(self, source: str) -> Item | None:
        return await self._table.get(Key(self._key_sets, source))

    async def keep_key_set(self, source: str, keys: str, fetched_at: float, seconds: int) -> None:
        item: Item = {"keys": keys, "fetched_at": int(fetched_at), "expires": int(fetched_at) + seconds}
        await self._table.write(Put(Key(self._key_sets, source), item))

    async def _change(self, edit: Callable[[Sequence[Issuer]], list[Issuer]]) -> None:
        for _ in range(_TRIES):
            old = await self._table.get(self.place)
            if len(data := json.encode(edit(read_issuers(old)))) > _MAX_BYTES:
                raise InvalidRequest(f"The issuers are over {_MAX_BYTES // 1024} KiB together. Delete one.")
            unchanged = MISSING if old is None else Is("revision", "=", old["revision"])
            item: Item = {"issuers": data.decode(), "revision": new_id("ver")}
            with suppress(ConditionFailed):
                return await self._table.write(Put(self.place, item, when=[unchanged]))
        raise Conflict("The issuers are being changed by other requests. Try again.")


def read_issuers(item: Item | None) -> Sequence[Issuer]:
    return _decode(item["issuers"]) if item else ()


@lru_cache(maxsize=2)
def _decode(text: str) -> tuple[Issuer, ...]:
    return json.decode(text, type=tuple[Issuer, ...])


def _check_apart(issuer: Issuer, other: Issuer) -> None:
    """One issuer may have no prefix. A token of that one is refused if its user's id has another's."""
    if issuer.name == other.name:
        raise Conflict(f"name: an issuer called '{other.name}' already exists. Replace it with PUT.")
    shorter, longer = sorted([issuer.user_prefix, other.user_prefix], key=len)
    if shorter == longer or (shorter and longer.startswith(shorter)):
        raise Conflict(
            f"user_prefix: this issuer and '{other.name}' could give the same user id. Give it a prefix that "
            f'neither begins the other\'s nor begins with it, such as "{issuer.name}:".'
        )
    if not shorter and not longer.endswith(":"):
        raise Conflict(
            f"user_prefix: the user ids of an issuer with no prefix may begin with '{longer}', as Clerk's do "
            f"with 'user_'. Give both this issuer and '{other.name}' a prefix, or end the one in a colon."
        )
    if issuer.issuer == other.issuer and not set(issuer.audiences).isdisjoint(other.audiences):
        raise Conflict(f"audience: '{other.name}' already takes the tokens of this issuer and audience.")


def _no_such_issuer() -> NotFound:
    return NotFound("No such issuer. GET /v1/issuers lists their names.")
