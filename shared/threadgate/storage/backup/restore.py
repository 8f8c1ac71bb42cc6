"""Adding an export's records to a store. Whatever the store already has stays as it is."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

from msgspec import Struct, field
from msgspec.structs import replace

from threadgate.domain.errors import Conflict, InvalidRequest, Unavailable
from threadgate.domain.tools import Tool
from threadgate.storage.backup.archive import Record
from threadgate.storage.backup.export import kind_of
from threadgate.storage.retry import persist
from threadgate.storage.store import ACCOUNT, Store
from threadgate.storage.sweeping.upgrade import is_outdated, progress_of
from threadgate.storage.table.interface import (
    MISSING,
    ConditionFailed,
    Delete,
    Item,
    Key,
    Put,
    Update,
    Write,
    is_expired,
)

_BATCH = 20
"""With what is derived from them, so many are still within the 100 writes of a transaction."""
_BATCH_BYTES = 2 * 1024 * 1024
"""With one more item, this is still within the 4 MB of a transaction."""
_TRIES = 3
_NOT_COMPARED = ("sealed", "by_user", "by_account", "rank", "thread_id", "preview", "preview_seq", "revision")
_BLOB_NAME = re.compile(rf"{ACCOUNT}(?:/[\w-][\w.-]*)+", re.ASCII)


class Restored(Struct):
    added: int = 0
    present: int = 0
    differing: Counter[str] = field(default_factory=Counter)
    """Of those present, how many of each kind are not as the file has them."""


def verify(records: Iterable[Record]) -> dict[str, str]:
    """Read a file to its end, and return its tools' names by id."""
    names = {}
    for record in records:
        item = record.item
        if not item["pk"].startswith(f"{ACCOUNT}#") or not _BLOB_NAME.fullmatch(item.get("blob", "main/a")):
            raise InvalidRequest("The file has a record from outside the account, which no export has.")
        if kind_of(item) == "tools":
            names[item["sk"]] = item["name"]
    return names


async def restore(store: Store, records: Iterable[Record], names: dict[str, str]) -> Restored:
    """`names` is what `verify` gave. It is safe to run again."""
    tools = await store.tools.all()
    ids = {tool.id for tool in tools}
    wanted = {name for tool_id, name in names.items() if tool_id not in ids}
    if taken := [tool.name for tool in tools if tool.name in wanted]:
        raise Conflict(
            f"The store has other tools under names that the file uses: {', '.join(taken[:20])}. "
            "Nothing was written. Delete those tools, or import into an empty store."
        )
    await _try_vault(store, tools)
    restored, has_outdated = Restored(), False
    for batch in _batches(records):
        has_outdated = has_outdated or any(is_outdated(store, record.item) for record in batch.values())
        for _ in range(_TRIES):
            with suppress(ConditionFailed):  # a server has just written one of them, or our reply was lost
                await _add(store, batch, restored)
                break
        else:
            raise Conflict("A running gateway is writing the same records. Run the import again.")
    if has_outdated:  # the sweeper then looks through the table again
        await persist(lambda: store.table.write(Delete(progress_of(store))))
    return restored


async def _try_vault(store: Store, tools: Sequence[Tool]) -> None:
    """A secret that is sealed with another key than the server's would be of no use, and would stay."""
    await store.vault.seal("import", b"")
    if newest := max((tool for tool in tools if tool.sealed), key=lambda t: t.updated_at, default=None):
        try:
            await store.vault.open(newest.id, newest.sealed or b"")
        except Unavailable as error:
            raise Unavailable(
                f"Nothing was written: a secret of the store's own cannot be read. {error.message} "
                "For a data folder, TOOL_CONFIG_ENC_KEY must be as it is for its server."
            ) from None


def _batches(records: Iterable[Record]) -> Iterator[dict[Key, Record]]:
    batch: dict[Key, Record] = {}
    size = 0
    for record in records:
        if is_expired(record.item):
            continue
        batch[_key(record.item)] = record
        size += len(record.blob or b"") + sum(len(str(value).encode()) for value in record.item.values())
        if len(batch) == _BATCH or size > _BATCH_BYTES:
            yield batch
            batch, size = {}, 0
    yield batch


async def _add(store: Store, batch: dict[Key, Record], restored: Restored) -> None:
    wholes = {key: _whole_of(store, record.item) for key, record in batch.items()}
    found = {_key(item): item for item in await store.table.get_many([*batch, *wholes.values()])}
    # An export may have met a key under both of its secrets.
    firsts = {whole: key for key, whole in wholes.items() if kind_of(batch[key].item) == "key"}
    new = {
        key: record
        for key, record in batch.items()
        if key not in found and wholes[key] not in found and firsts.get(wholes[key], key) == key
    }
    writes: dict[Key, Write] = {}
    for key, record in new.items():
        item = dict(record.item)
        # A blob that was missing stays so, and does not overwrite a copy that someone has put in its place.
        if record.blob is not None and (record.blob or not item.get("bytes")):
            await store.blobs.put(item["blob"], record.blob)
        if "sealed" in item:
            item["sealed"] = await store.vault.seal(key.sk, item["sealed"])
        for write in [Put(key, item, when=[MISSING]), *_derived(store, item)]:
            writes[write.key] = _joined(writes.get(write.key), write)
    if writes:
        await persist(lambda: store.table.write(*writes.values()))
    restored.added += len(new)
    restored.present += len(batch) - len(new)
    for key in batch.keys() & found.keys():
        if _is_counted(item := batch[key].item) and _unsealed(found[key]) != _unsealed(item):
            restored.differing[kind_of(item)] += 1


def _whole_of(store: Store, item: Item) -> Key:
    """If the store has this, the item is not added.

    A thread may have gone on there, and two histories must not mix. A key may have a new secret.
    """
    if kind_of(item) == "key":
        return store.keys.entry(item, _key(item)).key
    return Key(item["pk"], "thread") if kind_of(item) == "thread" else _key(item)


def _derived(store: Store, item: Item) -> Sequence[Write]:
    """What the gateway would have written along with `item`."""
    match kind_of(item):
        case "key":
            return [store.keys.entry(item, _key(item))]
        case "thread" if item["sk"] == "thread":
            return store.threads.lists.signposts(item)
        case "tools":
            return [store.tools.claim(item["name"], item["sk"]), store.tools.restamp()]
        case "listing":
            return [store.tools.restamp()]
        case "usage":
            return store.ledger.totalling(item)
        case "wallet":
            return store.meters.wallet_signs()
    return []


def _joined(earlier: Write | None, write: Write) -> Write:
    """A transaction may name an item only once."""
    if isinstance(earlier, Update) and isinstance(write, Update):
        return replace(write, add={name: step + earlier.add[name] for name, step in write.add.items()})
    return write


def _is_counted(item: Item) -> bool:
    return kind_of(item) != "thread" or item["sk"] == "thread"


def _unsealed(item: Item) -> Item:
    """Also without what an upgrade changes."""
    return {name: value for name, value in item.items() if name not in _NOT_COMPARED}


def _key(item: Item) -> Key:
    return Key(item["pk"], item["sk"])
