"""Reading all of an account from a store that may be in use.

Any kind of item is carried, with the blob that its `blob` names and the secret in its `sealed`. A scan is
no snapshot, so the few kinds that only make sense together are read together, and what follows from other
items is left for the import to work out.
"""

from collections.abc import AsyncIterator, Callable
from typing import TypeAlias

from threadgate.domain.errors import Unavailable
from threadgate.storage.backup.archive import Record
from threadgate.storage.blobs.documents import decode, unpack
from threadgate.storage.blobs.interface import Lost
from threadgate.storage.records.money.meters import without_holds
from threadgate.storage.records.threads.belongings import thread_of
from threadgate.storage.records.threads.event_log import LOG
from threadgate.storage.records.threads.gaps import OLDER
from threadgate.storage.records.threads.lease import HOLDER_ATTRIBUTES
from threadgate.storage.records.threads.shapes import shape_of
from threadgate.storage.records.threads.summaries import SUMMARY
from threadgate.storage.records.tools.results import read_result, unpacked
from threadgate.storage.store import Store
from threadgate.storage.table.interface import Item, Key, Range, is_expired
from threadgate.storage.vault.envelope import DoesNotOpen

Warn: TypeAlias = Callable[[str], None]
"""Is told, in a sentence, of each thing that could not be carried whole."""

_PAGE = 500
_PARTS = {
    "pause": "waiting turn",
    "idem": "idempotency receipt",
    "post": "client tool's result",
    "api": "response's settings",
}
_MADE_AGAIN = {"connections", "links", "tokens", "parcels"}
"""Kinds whose secrets the operator cannot replace. One that no longer opens must not stop every export."""
_DERIVED = {
    *("keys", "tool-names", "tool-stamp", "agent-stamp", "has-wallet", "makers", "upgrades"),
    *("days", "totals", "user-days", "key-sets", "turns", "sent", "running"),
}


async def records(store: Store, warn: Warn = lambda sentence: None) -> AsyncIterator[Record]:
    async for item in _items(store, warn):
        blob = await _blob(store, item, warn) if "blob" in item else None
        if is_expired(item):
            continue
        if "sealed" in item:
            try:
                item["sealed"] = await store.vault.open(item["sk"], item["sealed"])
            except DoesNotOpen:
                if kind_of(item) not in _MADE_AGAIN:
                    what = f"'{item.get('name', item['sk'])}'"
                    raise DoesNotOpen(what, "replace or delete it, and export again") from None
                warn(f"{kind_of(item)} {item['sk']}: is left out, since another key sealed it.")
                continue
        yield Record(item, blob)


def kind_of(item: Item) -> str:
    """The part of its partition key that follows the account."""
    return str(item["pk"].split("#")[1])


async def _blob(store: Store, item: Item, warn: Warn) -> bytes:
    """A damaged one is carried as it is, since a person may yet get something out of it."""
    data = b""
    try:
        data = await store.blobs.get(item["blob"])
        if kind_of(item) == "thread":
            decode(item, data, shape_of(item))
        elif kind_of(item) == "result":
            unpacked(read_result(item), data)
    except Lost as lost:
        if not is_expired(item):  # and swept, since it was read
            warn(_loss(item, lost))
    except Unavailable as error:
        raise Unavailable(f"The blob {item['blob']} cannot be read. {error.message} Export again.") from None
    return data


def _loss(item: Item, lost: Lost) -> str:
    owner = f"{kind_of(item)} {item['pk'].rpartition('#')[2]}"
    if kind_of(item) == "thread":
        owner += f", row {item['seq']}" if "seq" in item else f", {_PARTS[item['sk'].partition('#')[0]]}"
    return f"{owner}: the blob {lost.name} is lost ({lost.cause})."


async def _items(store: Store, warn: Warn) -> AsyncIterator[Item]:
    # Meters come before keys, so that no key works without its limits while an import is under way.
    for meter in await store.table.get_many([store.meters.wallet]):
        yield without_holds(meter)
    names = set()
    is_gone: dict[str, bool] = {}
    async for item in store.table.scan():
        if not item["pk"].startswith(f"{store.account}#") or kind_of(item) in _DERIVED:
            continue
        if thread_id := thread_of(item):
            if thread_id not in is_gone:
                is_gone[thread_id] = bool(await store.belongings.gone([thread_id]))
            if is_gone[thread_id]:
                continue
        match kind_of(item), item:
            case "thread", {"sk": "thread"}:
                async for part in _thread(store, Key(item["pk"], item["sk"]), warn):
                    yield part
            case ("thread" | "wallet" | "cap", _):
                pass  # these are read with what they belong to
            case "key", {"id": key_id, "cap_micros": _}:
                for meter in await store.table.get_many([store.meters.cap(key_id)]):
                    yield without_holds(meter)
                yield item
            case "budget", _:
                yield without_holds(item)
            case "tools", {"name": name}:
                if name in names:
                    raise Unavailable(
                        f"The tool '{name}' was replaced while it was being read. Export again."
                    )
                names.add(name)
                yield item
            case _:
                item.pop("claimed_until", None)  # the lease on renewing a connection
                yield item


async def _thread(store: Store, key: Key, warn: Warn) -> AsyncIterator[Item]:
    """The thread as a crash would have left it. Its own item is last, so half an import shows nothing."""
    table = store.table
    if not _is_live(await table.get(key)):
        return
    # Receipts and the like are read first, so that none of them tells of a row that is left out.
    for span in (Range(key.pk, "\x01", "row#"), Range(key.pk, "row$", "\U0010ffff")):
        async for item in table.query(span, _PAGE):
            if item["sk"] not in ("thread", "pause", OLDER) and not item["sk"].startswith((LOG, SUMMARY)):
                yield item
    thread = await table.get(key)
    if thread is None:
        return
    # After the thread, so that it has all the gaps and summaries which that counts on.
    if through := thread.get("summary_seq"):
        async for summary in table.query(store.summaries.up_to(thread["id"], through), _PAGE):
            yield summary
    if "older_gaps" in thread and (older := await table.get(Key(key.pk, OLDER))):
        yield older
    # The pause is read after the thread, or it could offer again a call that the rows have sent.
    if pause := await table.get(Key(key.pk, "pause")):
        try:
            if (await unpack(store.blobs, pause, shape_of(pause)))["seq"] == thread["last_seq"]:
                yield pause
        except Lost as lost:
            warn(_loss(pause, lost))
    count = 0
    async for row in table.query(Range(key.pk, "row#", f"row#{thread['last_seq']:010d}"), _PAGE):
        count += 1
        yield row
    if count != thread["last_seq"]:
        raise Unavailable(f"Thread {thread['id']} was swept while it was being read. Export again.")
    unheld = {name: v for name, v in thread.items() if name not in HOLDER_ATTRIBUTES}
    yield {**unheld, "lease_until": 0}


def _is_live(thread: Item | None) -> bool:
    return thread is not None and "deleted_at" not in thread
