"""Issuers' public keys: fetched through the guard, kept in memory, and stored for other instances."""

import asyncio
import logging
import time
from collections.abc import Sequence
from contextlib import suppress
from hashlib import sha256
from typing import Any
from weakref import WeakKeyDictionary

from threadgate.domain import jsonio
from threadgate.domain.errors import InvalidRequest, ToolError, Unavailable
from threadgate.domain.jsonio import JsonObject
from threadgate.net.client import GuardedClient
from threadgate.net.guard import Guard
from threadgate.storage.records.access.issuers import Issuer
from threadgate.storage.store import Store

log = logging.getLogger(__name__)

FRESH_SECONDS = 600
"""A key that the issuer has withdrawn works for at most so long."""
STALE_SECONDS = 24 * 3600
"""While the issuer cannot be reached, its last keys serve for so long."""
PAUSE_SECONDS = 5.0
"""After a fetch that did not help. Anyone can send a token with an unknown key."""
_OUTAGE_PAUSE_SECONDS = 60.0
_TIMEOUT_SECONDS = 3.0
_MAX_BYTES = 128 * 1024
_MOST_KEYS = 100


class NoKeys(Exception):
    """The message is for the operator, and may name hosts and settings."""


class WrongIssuer(NoKeys):
    pass


class KeySet:
    def __init__(self) -> None:
        self.keys: Sequence[JsonObject] = ()
        self.fetched_at = self.failed_at = self.missed_at = 0.0
        self.fetches = 0
        self.locks: WeakKeyDictionary[asyncio.AbstractEventLoop, asyncio.Lock] = WeakKeyDictionary()

    @property
    def age(self) -> float:
        return time.time() - self.fetched_at

    @property
    def lock(self) -> asyncio.Lock:
        return self.locks.setdefault(asyncio.get_running_loop(), asyncio.Lock())

    @property
    def usable(self) -> Sequence[JsonObject]:
        return self.keys if self.age < STALE_SECONDS else ()

    @property
    def is_down(self) -> bool:
        return self.failed_at > self.fetched_at


class KeySets:
    def __init__(self, store: Store, guard: Guard, client: GuardedClient) -> None:
        self._issuers = store.issuers
        self._guard = guard
        self._client = client
        self._kept: dict[str, KeySet] = {}

    async def current(self, issuer: Issuer) -> KeySet:
        """One request renews an old set, while the others go on with it."""
        kept = self._kept.setdefault(_source(issuer), KeySet())
        if kept.age >= FRESH_SECONDS and not (kept.usable and kept.lock.locked()):
            async with kept.lock:
                pause = _OUTAGE_PAUSE_SECONDS if kept.usable else PAUSE_SECONDS
                if kept.age >= FRESH_SECONDS and time.time() - kept.failed_at >= pause:
                    await self._load(issuer, kept)
                    if kept.age >= FRESH_SECONDS:
                        await self._renew(issuer, kept)
        return kept

    async def look_again(self, issuer: Issuer, kept: KeySet) -> None:
        """For a token that no key fits, since the issuer may have a new one."""
        seen = kept.fetches
        async with kept.lock:
            if kept.fetches == seen and time.time() - max(kept.missed_at, kept.failed_at) >= PAUSE_SECONDS:
                before = kept.keys
                await self._renew(issuer, kept)
                if kept.is_down:
                    await self._load(issuer, kept)  # another instance may have had it in time
                if kept.keys == before:
                    kept.missed_at = time.time()

    async def try_out(self, issuer: Issuer) -> None:
        """Raises NoKeys. What it fetches is kept."""
        await self._fetch(issuer, self._kept.setdefault(_source(issuer), KeySet()))

    async def _load(self, issuer: Issuer, kept: KeySet) -> None:
        with suppress(Unavailable):
            stored = await self._issuers.key_set(_source(issuer))
            if stored and stored["fetched_at"] > kept.fetched_at:
                kept.keys, kept.fetched_at = jsonio.loads(stored["keys"]), stored["fetched_at"]

    async def _renew(self, issuer: Issuer, kept: KeySet) -> None:
        try:
            await self._fetch(issuer, kept)
        except NoKeys as error:
            kept.failed_at = time.time()
            log.warning(
                "an issuer's keys were not fetched", extra={"issuer": issuer.name, "cause": str(error)}
            )
        kept.fetches += 1

    async def _fetch(self, issuer: Issuer, kept: KeySet) -> None:
        keys = (await self._get(issuer.jwks_url or await self._discover(issuer))).get("keys")
        if not isinstance(keys, list):
            raise NoKeys('The key set has no list of "keys". Check jwks_url.')
        kept.keys, kept.fetched_at = [*filter(_is_public, keys)][:_MOST_KEYS], time.time()
        with suppress(Unavailable):
            await self._issuers.keep_key_set(
                _source(issuer), jsonio.dumps(kept.keys), kept.fetched_at, STALE_SECONDS
            )
        if not kept.keys:
            raise NoKeys(
                "The key set has no public key. If the issuer signs with a shared secret, change that."
            )

    async def _discover(self, issuer: Issuer) -> str:
        found = await self._get(f"{issuer.issuer.rstrip('/')}/.well-known/openid-configuration")
        if isinstance(own := found.get("issuer"), str) and own != issuer.issuer:
            raise WrongIssuer(f"Its discovery document calls it '{own[:256]}', and its tokens will too.")
        if not isinstance(url := found.get("jwks_uri"), str):
            raise NoKeys("The discovery document has no jwks_uri. Set jwks_url.")
        return url

    async def _get(self, url: str) -> JsonObject:
        try:
            self._guard.check_confidential(url)
            reply = await self._client.send(
                "GET",
                url,
                {"accept": "application/json"},
                None,
                timeout=_TIMEOUT_SECONDS,
                max_bytes=_MAX_BYTES,
            )
        except (InvalidRequest, ToolError) as error:
            raise NoKeys(error.message) from None
        if reply.status != 200:
            raise NoKeys(f"{url[:256]} answered {reply.status}.")
        with suppress(ValueError):
            if isinstance(document := jsonio.loads_untrusted(reply.text().lstrip("\ufeff")), dict):
                return document
        raise NoKeys(f"{url[:256]} did not answer with a JSON object of up to {_MAX_BYTES // 1024} KiB.")


def _source(issuer: Issuer) -> str:
    """So that keys from another address never outlast a change of it."""
    return sha256(jsonio.dump_bytes([issuer.issuer, issuer.jwks_url])).hexdigest()


def _is_public(key: Any) -> bool:
    """A key that is published with its private part is anyone's to sign with."""
    is_asymmetric = isinstance(key, dict) and key.get("kty") in ("RSA", "EC", "OKP")
    return is_asymmetric and key.get("use", "sig") == "sig" and "d" not in key
