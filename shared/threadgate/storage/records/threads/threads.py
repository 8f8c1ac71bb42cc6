"""Threads: making, finding, listing and deleting them. Their rows are in rows.py."""

import re
import uuid
from collections.abc import Sequence
from contextlib import suppress

from msgspec.structs import replace

from threadgate.domain import jsonio
from threadgate.domain.errors import Conflict, InvalidRequest, NotFound
from threadgate.domain.identity import ApiKey, EndUser
from threadgate.domain.ids import new_sorted_id, now_ms
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import Thread
from threadgate.storage.records.threads.lists import Lists
from threadgate.storage.records.threads.marking import read_mark
from threadgate.storage.table.interface import (
    EXISTS,
    MISSING,
    Condition,
    ConditionFailed,
    Is,
    Item,
    Key,
    Lacks,
    Put,
    Table,
    Update,
)
from threadgate.storage.table.paging import Page, cut

MAX_METADATA_BYTES = 64 * 1024
LIVE = (EXISTS, Lacks("deleted_at"))


def thread_key(account: str, thread_id: str) -> Key:
    return Key(f"{account}#thread#{thread_id}", "thread")


def is_thread_id(text: str) -> bool:
    return re.fullmatch(r"[0-9a-f-]{36}", text) is not None


def activity() -> Item:
    """The attributes that move a thread to the top of its lists."""
    return {"last_active_at": now_ms(), "rank": new_sorted_id("at")}


def no_such_thread() -> NotFound:
    return NotFound("No such thread: the id is wrong, it was deleted, or this key may not reach it.")


def dump_metadata(metadata: JsonObject) -> str:
    data = jsonio.dump_bytes(metadata)
    if len(data) > MAX_METADATA_BYTES:
        raise InvalidRequest(f"metadata: {len(data)} bytes is over the limit of 64 KiB. Store less in it.")
    return data.decode()


def lacks_claims(item: Item) -> bool:
    """An earlier release did not note which of a thread's metadata came from a bound key."""
    return "claimed" not in item and item.get("metadata", "{}") != "{}"


class Threads:
    def __init__(self, table: Table, account: str) -> None:
        self._table = table
        self._account = account
        self.lists = Lists(table, account)

    def new(
        self, key: ApiKey, end_user: EndUser, title: str | None, claimed: Sequence[str] = (), id: str = ""
    ) -> Item:
        """The item of a thread that is not stored yet. A bound key's is for that key's user."""
        thread_id = id or str(uuid.uuid4())
        if key.end_user is not None:
            end_user = (
                EndUser(key.end_user.id).overlaid(key.overlay(())) if key.agents is not None else key.end_user
            )
            claimed = [*end_user.metadata]
        item = {
            "id": thread_id,
            "key_id": key.id,
            "end_user_id": end_user.id,
            "metadata": dump_metadata(end_user.metadata),
            "claimed": jsonio.dumps(claimed) if end_user.metadata else None,
            "title": title,
            "preview_seq": 0,
            "last_seq": 0,
            "lease_until": 0,
            **self.lists.places(thread_id, key, end_user.id),
            **activity(),
        }
        return {**item, "created_at": item["last_active_at"]}

    async def create(self, key: ApiKey, end_user: EndUser, title: str | None = None) -> Thread:
        item = self.new(key, end_user, title)
        await self.lists.post_signs(item)
        await self._table.write(Put(thread_key(self._account, item["id"]), item))
        return read_thread(item)

    async def find_or_create(self, item: Item) -> Item:
        """For a thread whose id is worked out from its name, so that two requests at once make one."""
        await self.lists.post_signs(item)
        with suppress(ConditionFailed):
            await self._table.write(Put(thread_key(self._account, item["id"]), item, when=[MISSING]))
            return item
        return await self._item(item["id"]) or item

    async def name_user(self, item: Item, maker: ApiKey, end_user_id: str) -> Item:
        """Give a thread that has no end user one. Returns it as it then is, which may be another's."""
        named = {"end_user_id": end_user_id, **self.lists.places(item["id"], maker, end_user_id)}
        await self.lists.post_signs({**item, **named})
        with suppress(ConditionFailed):
            key = thread_key(self._account, item["id"])
            await self._table.write(Update(key, named, when=[*LIVE, Lacks("end_user_id")]))
        return await self._item(item["id"]) or item

    async def delete_if_empty(self, thread: Thread) -> bool:
        """Not one whose first turn is running."""
        unused: list[Condition] = [*LIVE, Is("last_seq", "=", 0), Is("lease_until", "<", now_ms())]
        with suppress(ConditionFailed):
            key = thread_key(self._account, thread.id)
            await self._table.write(Update(key, self.deletion(is_erased=False), when=unused))
            return True
        return False

    def place_of(self, thread_id: str) -> Key | None:
        return thread_key(self._account, thread_id) if is_thread_id(thread_id) else None

    async def get(self, key: ApiKey, thread_id: str) -> Thread:
        return reachable(await self._item(thread_id), key)

    async def list(
        self, key: ApiKey, end_user_id: str | None, limit: int, cursor: str | None
    ) -> Page[Thread]:
        found = await self.lists.first(
            key, end_user_id, limit + 1, cursor, lambda item: _is_visible(item, key)
        )
        page = cut(found, limit, "rank")
        return Page([read_thread(item) for item in page.items], page.next_cursor)

    async def change(
        self, key: ApiKey, thread_id: str, metadata: JsonObject, others: Item, *, replacing: bool = False
    ) -> Thread:
        """`metadata` is merged into the thread's, unless `replacing` it. `others` are attributes to set."""
        for _ in range(50):
            item = await self._item(thread_id)
            thread = reachable(item, key)
            assert item is not None
            kept = [name for name in thread.claimed if name not in metadata]
            claimed = None if lacks_claims(item) else jsonio.dumps(kept)
            merged = {**({} if replacing else thread.end_user.metadata), **metadata}
            # The text as it was stored, since another version may spell the same JSON another way.
            unchanged = Is("metadata", "=", item["metadata"])
            update = Update(
                thread_key(self._account, thread_id),
                set={"metadata": dump_metadata(merged), "claimed": claimed, **others},
                when=[*LIVE, unchanged],
            )
            with suppress(ConditionFailed):
                await self._table.write(update)
                return replace(thread, end_user=EndUser(thread.end_user.id, merged), **others)
        raise Conflict("The thread's metadata is being changed by other requests. Try again.")

    async def with_claims(self, item: Item, maker: ApiKey | None) -> Item:
        """Of a thread that `lacks_claims`. They are the fields which it still has as its maker gave them."""
        given = maker.end_user.metadata if maker and maker.end_user else {}
        kept = jsonio.loads(item["metadata"])
        names = {"claimed": jsonio.dumps([name for name in given if kept.get(name) == given[name]])}
        with suppress(ConditionFailed):
            await self._table.write(
                Update(thread_key(self._account, item["id"]), names, when=[*LIVE, Lacks("claimed")])
            )
        return {**item, **names}

    async def delete(self, thread: Thread, *, is_erased: bool = False) -> None:
        """Hide the thread, take its lease from any running turn, and queue it for the sweeper."""
        changes = self.deletion(is_erased=is_erased)
        with suppress(ConditionFailed):
            await self._table.write(Update(thread_key(self._account, thread.id), set=changes, when=LIVE))

    def deletion(self, *, is_erased: bool) -> Item:
        """An erased thread has a queue of its own, which waits for no retention."""
        return {
            "deleted_at": now_ms(),
            "lease_id": None,
            "by_account": f"{self._account}#{'erased' if is_erased else 'deleted'}",
            "by_key": None,
            "by_user": None,
            "rank": new_sorted_id("at"),
        }

    async def _item(self, thread_id: str) -> Item | None:
        place = self.place_of(thread_id)
        return None if place is None else await self._table.get(place)


def reachable(item: Item | None, key: ApiKey) -> Thread:
    """The thread, if `key` may reach it. One that it may not looks like one that does not exist."""
    if item is None or not _is_visible(item, key):
        raise no_such_thread()
    return read_thread(item)


def _is_visible(item: Item, key: ApiKey) -> bool:
    return "deleted_at" not in item and key.may_reach(item["key_id"], item.get("end_user_id"))


def read_thread(item: Item) -> Thread:
    return Thread(
        id=item["id"],
        end_user=EndUser(item.get("end_user_id"), jsonio.loads(item["metadata"])),
        created_at=item["created_at"],
        last_active_at=item["last_active_at"],
        last_seq=item["last_seq"],
        summary_seq=item.get("summary_seq", 0),
        is_running=bool(item.get("lease_id")) and item["lease_until"] >= now_ms(),
        title=item.get("title"),
        preview=item.get("preview"),
        preview_seq=item.get("preview_seq", None if item["last_seq"] else 0),
        parent=(item["parent_id"], item["parent_seq"]) if "parent_id" in item else None,
        gaps=item.get("gaps") or "",
        older_gaps=item.get("older_gaps") or 0,
        untrusted=read_mark(item),
        claimed=jsonio.loads(item["claimed"]) if item.get("claimed") else (),
        judged_seq=item.get("judged_seq", 0),
    )
