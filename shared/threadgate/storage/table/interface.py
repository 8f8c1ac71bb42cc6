"""The one Table interface: as much of DynamoDB's model as the repositories need.

Every read is strongly consistent, except that an index may lag. An item whose `expires` (epoch
seconds) has passed counts as missing, whether or not the store has removed it yet.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

from msgspec import Struct, field

from threadgate.domain.errors import TooLarge, Unavailable

FORMAT = 1
"""Stored in every item as `v`, unless the item has its own."""
FORMAT_2, FORMAT_3 = 2, 3
"""Only the items that an earlier version would misread have these, so that it can still open the rest."""
NEWEST_FORMAT = FORMAT_3

MAX_ITEM_BYTES = 400 * 1024

Value: TypeAlias = str | int | bool | bytes
Item: TypeAlias = dict[str, Any]
"""Attributes are Values, with the key as `pk` and `sk`. None is never stored."""

Index: TypeAlias = Literal["by_account", "by_key", "by_user"]
"""An item is in an index when it has the attribute of that name (its partition) and `rank` (its order)."""
INDEXES: tuple[Index, ...] = get_args(Index)


class Key(NamedTuple):
    pk: str
    sk: str


class Is(Struct, frozen=True):
    """True when the item exists and has the attribute, with a value that compares so."""

    name: str
    op: Literal["=", "<", "<=", ">", ">="]
    value: Value


class Lacks(Struct, frozen=True):
    """True when the item or the attribute is missing."""

    name: str


class Either(Struct, frozen=True):
    first: "Condition"
    second: "Condition"


Condition: TypeAlias = Is | Lacks | Either
EXISTS = Is("v", ">=", 1)
MISSING = Lacks("pk")


class Put(Struct, frozen=True):
    key: Key
    item: Mapping[str, Value | None]
    when: Sequence[Condition] = ()


class Update(Struct, frozen=True):
    """Makes the item if it is missing. Setting an attribute to None removes it."""

    key: Key
    set: Mapping[str, Value | None] = field(default_factory=dict)
    add: Mapping[str, int] = field(default_factory=dict)
    when: Sequence[Condition] = ()
    transient: bool = False
    """It matters only to processes that are running, so it need not survive a power cut."""


class Delete(Struct, frozen=True):
    key: Key
    when: Sequence[Condition] = ()


Write: TypeAlias = Put | Update | Delete


class Range(Struct, frozen=True):
    """A partition's items from `low` to `high`, both included. From an index come only keys and `rank`."""

    partition: str
    low: str = "!"
    high: str = "~"
    descending: bool = False
    index: Index | None = None


class ConditionFailed(Exception):
    """Nothing was written."""


class Table(ABC):
    """A store that fails raises Unavailable; a write may then have happened or not."""

    async def get(self, key: Key) -> Item | None:
        return next(iter(await self.get_many([key])), None)

    async def get_many(self, keys: Sequence[Key]) -> list[Item]:
        """The items that exist, in the order of `keys`."""
        found = await self._get(list(dict.fromkeys(keys))) if keys else []
        by_key = {Key(item["pk"], item["sk"]): item for item in found if _is_readable(item)}
        return [by_key[key] for key in keys if key in by_key]

    async def query(self, span: Range, page_size: int, *, expired_too: bool = False) -> AsyncIterator[Item]:
        """Every item in `span`, read `page_size` at a time for as long as the caller goes on."""
        after = None
        while span.low <= span.high:
            items, after = await self._page(span, page_size, after)
            for item in items:
                if _is_readable(item) or expired_too:
                    yield item
            if after is None:
                return

    async def scan(self) -> AsyncIterator[Item]:
        """Every item, in no set order. It reads the whole table, so it is never for a request."""
        after = None
        while True:
            items, after = await self.scan_page(after)
            for item in items:
                yield item
            if after is None:
                return

    async def scan_page(
        self, after: Key | None, *, expired_too: bool = False
    ) -> tuple[list[Item], Key | None]:
        """One step of a scan, and where to go on from, now or in a later run, if there may be more."""
        items, last = await self._scan(after._asdict() if after else None)
        items = [item for item in items if _is_readable(item) or expired_too]
        return items, Key(last["pk"], last["sk"]) if last else None

    async def first(self, span: Range, limit: int) -> list[Item]:
        items = []
        async for item in self.query(span, limit):
            items.append(item)
            if len(items) == limit:
                break
        return items

    @abstractmethod
    async def update(self, update: Update) -> Item:
        """Apply one update and return the item as it now is."""

    @abstractmethod
    async def write(self, *writes: Write) -> None:
        """Apply all of the writes (at most 100, to different items) or none."""

    @abstractmethod
    async def put_many(self, puts: Sequence[Put]) -> None:
        """Any number, with no conditions and in no set order. If it fails, any of them may be stored."""

    @abstractmethod
    async def remove_expired(self) -> None:
        """Free the space that expired items take."""

    async def scrub(self) -> None:  # noqa: B027 - DynamoDB has no file of ours to rewrite
        """Leave no copy of what has been deleted or overwritten."""

    @abstractmethod
    async def _get(self, keys: list[Key]) -> list[Item]: ...

    @abstractmethod
    async def _page(self, span: Range, limit: int, after: Item | None) -> tuple[list[Item], Item | None]:
        """At most `limit` items, and where to go on from if there may be more."""

    @abstractmethod
    async def _scan(self, after: Item | None) -> tuple[list[Item], Item | None]:
        """About a megabyte of items, and where to go on from if there may be more."""


def item_too_large() -> TooLarge:
    return TooLarge(f"A stored record may hold at most {MAX_ITEM_BYTES // 1024} KiB. Send less.")


def is_expired(item: Item) -> bool:
    return "expires" in item and item["expires"] <= time.time()


def _is_readable(item: Item) -> bool:
    if item.get("v", FORMAT) > NEWEST_FORMAT:
        raise Unavailable("The stored data was written by a newer threadgate. Upgrade this one.")
    return not is_expired(item)
