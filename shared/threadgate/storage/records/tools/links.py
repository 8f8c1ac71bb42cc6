"""The single-use links with which end users connect their accounts. Only a link's hash is stored."""

import hmac
import re
import secrets
from contextlib import suppress
from hashlib import sha256

from msgspec import Struct
from msgspec.structs import asdict

from threadgate.domain import jsonio
from threadgate.domain.ids import now_ms
from threadgate.domain.jsonio import JsonObject
from threadgate.storage.table.interface import (
    EXISTS,
    ConditionFailed,
    Delete,
    Is,
    Item,
    Key,
    Put,
    Range,
    Table,
    Update,
)
from threadgate.storage.vault.envelope import DoesNotOpen, Vault

OPEN_SECONDS = 600
_SIGN_IN_SECONDS = 600
"""How long after that a sign-in that has begun may take to come back."""


class Link(Struct, frozen=True):
    id: str
    tool_id: str
    end_user_id: str
    label: str
    """How the user would know the account: a name or an email address, if the thread has one."""
    base_url: str
    expires_at: int


class ConnectLinks:
    def __init__(self, table: Table, vault: Vault, account: str) -> None:
        self._table = table
        self._vault = vault
        self._account = account

    async def issue(self, tool_id: str, end_user_id: str, label: str, base_url: str) -> tuple[str, Link]:
        token, expires_at = secrets.token_hex(20), now_ms() + OPEN_SECONDS * 1000
        link = Link(_id_of(token), tool_id, end_user_id, label, base_url, expires_at)
        item: Item = {"link": jsonio.dumps(asdict(link)), "expires": expires_at // 1000 + _SIGN_IN_SECONDS}
        await self._table.write(Put(self._key(link.id), item))
        return token, link

    async def find(self, token: str) -> Link | None:
        item = await self._table.get(self._key(_id_of(token)))
        link = Link(**jsonio.loads(item["link"])) if item else None
        return link if link and link.expires_at > now_ms() else None

    async def delete_of(self, end_user_id: str) -> None:
        items = [item async for item in self._table.query(Range(self._key("").pk), 1000)]
        for item in items:
            if jsonio.loads(item["link"])["end_user_id"] == end_user_id:
                await self._table.write(Delete(self._key(item["sk"])))

    def using(self, link: Link) -> Delete:
        return Delete(self._key(link.id), when=[EXISTS])

    async def begin_sign_in(self, link: Link, browser: str, attempt: JsonObject) -> str | None:
        """The OAuth `state` that leads back here, from this browser alone. It replaces any earlier one."""
        state = f"{link.id}.{secrets.token_hex(16)}"
        change: Item = {
            "state": _proof(state, browser),
            "sealed": await self._vault.seal(link.id, jsonio.dump_bytes(attempt)),
        }
        with suppress(ConditionFailed):
            await self._table.write(Update(self._key(link.id), change, when=[EXISTS]))
            return state
        return None

    async def end_sign_in(self, state: str, browser: str) -> tuple[Link, JsonObject] | None:
        """What `begin_sign_in` was given, once."""
        if not (parts := re.fullmatch(r"(link_[0-9a-f]{64})\.[0-9a-f]{32}", state)):
            return None
        key, proof = self._key(parts[1]), _proof(state, browser)
        item = await self._table.get(key)
        if item is None or not hmac.compare_digest(item.get("state", ""), proof):
            return None
        with suppress(ConditionFailed, DoesNotOpen):
            attempt = jsonio.loads(await self._vault.open(key.sk, item["sealed"]))
            await self._table.write(
                Update(key, {"state": None, "sealed": None}, when=[Is("state", "=", proof)])
            )
            return Link(**jsonio.loads(item["link"])), attempt
        return None

    def _key(self, link_id: str) -> Key:
        return Key(f"{self._account}#links", link_id)


def _id_of(token: str) -> str:
    return f"link_{sha256(token.encode(errors='replace')).hexdigest()}"


def _proof(state: str, browser: str) -> str:
    return sha256(f"{state} {browser}".encode(errors="replace")).hexdigest()
