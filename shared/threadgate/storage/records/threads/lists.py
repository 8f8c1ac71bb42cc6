"""The lists that a thread is on, by latest activity: the account's, its key's and its end user's.

An end user has a list for each standard key that made threads for them, and one for all other keys, so that
no key reads through threads that it may not see. An index may lag, so it only proposes threads, and their
own items decide what is shown.
"""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import TypeAlias

from threadgate.domain.identity import ApiKey, user_digest
from threadgate.storage.table.interface import Item, Key, Range, Table, Update
from threadgate.storage.table.paging import before
from threadgate.storage.table.shards import first_ranked, in_every_shard

Proposer: TypeAlias = Callable[[str | None, int], Awaitable[tuple[list[Item], str | None]]]
"""From a cursor and a size, to index entries below the cursor, and where to go on if there may be more."""

_OTHERS = "others"
_MAX_ENTRIES = 2000
_ITEMS_AT_ONCE = 101
_FEW = 20
"""So many threads cost no more to read than a key's 16 shards."""


class Lists:
    def __init__(self, table: Table, account: str) -> None:
        self._table = table
        self._account = account

    def places(self, thread_id: str, key: ApiKey, end_user_id: str | None) -> Item:
        """The attributes that put a new thread on its lists."""
        maker = key.id if _sees_only_its_own(key) else _OTHERS
        return {
            "by_account": f"{self._account}#threads#{thread_id[0]}",
            "by_key": f"{self._account}#{key.id}#{thread_id[0]}",
            "by_user": end_user_id and self._of_user(maker, end_user_id).partition,
        }

    def signposts(self, thread: Item) -> list[Update]:
        """What must be stored before a thread is, for other keys to find the list that it is on."""
        user = thread.get("end_user_id")
        if not user or thread.get("by_user") != self._of_user(thread["key_id"], user).partition:
            return []
        return [Update(Key(self._makers(user), thread["key_id"]), {"has_list": True})]

    async def post_signs(self, thread: Item) -> None:
        """Not in the thread's transaction, which would be in conflict with those of the user's others."""
        for signpost in self.signposts(thread):
            if await self._table.get(signpost.key) is None:
                await self._table.write(signpost)

    def is_on_shared_list(self, thread: Item) -> bool:
        return (
            "end_user_id" in thread and thread.get("by_user") == self._shared(thread["end_user_id"]).partition
        )

    async def first(
        self, key: ApiKey, user: str | None, count: int, cursor: str | None, shows: Callable[[Item], bool]
    ) -> list[Item]:
        """At least the first `count` threads below `cursor`, if there are so many, each with its `rank`."""

        def wanted(thread: Item) -> bool:
            return shows(thread) and user in (None, thread.get("end_user_id"))

        parts = await asyncio.gather(
            *(self._collect(each, count, cursor, wanted) for each in await self._proposers(key, user))
        )
        found = {thread["id"]: thread for part in parts for thread in part}
        return sorted(found.values(), key=lambda thread: thread["rank"], reverse=True)

    async def _proposers(self, key: ApiKey, user: str | None) -> list[Proposer]:
        of_key = in_every_shard(Range(f"{self._account}#{key.id}", index="by_key"))
        if user is None:
            everyone = in_every_shard(Range(f"{self._account}#threads", index="by_account"))
            return [partial(self._merged, everyone if key.is_admin else of_key)]
        shared = self._shared(user)
        if _sees_only_its_own(key):
            return [
                partial(self._merged, [self._of_user(key.id, user)]),
                partial(self._in_both, shared, of_key),
            ]
        makers = [item["sk"] async for item in self._table.query(Range(self._makers(user)), 100)]
        return [partial(self._merged, [shared, *(self._of_user(each, user) for each in (_OTHERS, *makers))])]

    async def _collect(
        self, propose: Proposer, count: int, cursor: str | None, wanted: Callable[[Item], bool]
    ) -> list[Item]:
        found: dict[str, Item] = {}
        size = count
        while True:
            entries, cursor = await propose(cursor, size)
            for at in range(0, len(entries), _ITEMS_AT_ONCE):
                ranks = {
                    Key(each["pk"], each["sk"]): each["rank"] for each in entries[at : at + _ITEMS_AT_ONCE]
                }
                for item in filter(wanted, await self._table.get_many([*ranks])):
                    found.setdefault(item["id"], {**item, "rank": ranks[Key(item["pk"], item["sk"])]})
                if len(found) >= count:
                    return [*found.values()]
            if cursor is None:
                return [*found.values()]
            size = min(size * 4, _MAX_ENTRIES)

    async def _merged(
        self, spans: Sequence[Range], cursor: str | None, size: int
    ) -> tuple[list[Item], str | None]:
        entries = await first_ranked(self._table, [before(span, cursor) for span in spans], size)
        return entries, entries[-1]["rank"] if len(entries) == size else None

    async def _in_both(
        self, of_user: Range, of_key: Sequence[Range], cursor: str | None, size: int
    ) -> tuple[list[Item], str | None]:
        """Whichever list reaches further back in `size` entries leads, so the work is that of the shorter."""
        users = await self._merged([of_user], cursor, size)
        if users[1] is None and len(users[0]) <= _FEW:
            return users
        keys = await self._merged(of_key, cursor, size)
        (leading, cursor), (other, known_to) = sorted([users, keys], key=lambda page: page[1] or "")
        in_other = {entry["pk"] for entry in other}
        return [each for each in leading if each["pk"] in in_other or each["rank"] < (known_to or "")], cursor

    def _shared(self, end_user_id: str) -> Range:
        """The first release kept one list for an end user, whoever made the thread. A sweep empties it."""
        return Range(f"{self._account}#{end_user_id}", index="by_user")

    def _of_user(self, maker: str, end_user_id: str) -> Range:
        # With a slash, so that no end user's id can spell it on the first release's lists.
        return Range(f"{self._account}/{maker}#{end_user_id}", index="by_user")

    def _makers(self, end_user_id: str) -> str:
        """Hashed, since it outlives the user's threads."""
        return f"{self._account}#makers#{user_digest(end_user_id)}"


def _sees_only_its_own(key: ApiKey) -> bool:
    return not key.is_admin and key.end_user is None
