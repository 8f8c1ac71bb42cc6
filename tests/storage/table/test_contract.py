"""The contract that every Table keeps."""

import asyncio
import sqlite3
import time
from contextlib import closing
from types import SimpleNamespace

import pytest

from threadgate.domain.errors import TooLarge, Unavailable
from threadgate.storage.table import sqlite
from threadgate.storage.table.interface import (
    EXISTS,
    MISSING,
    ConditionFailed,
    Delete,
    Either,
    Is,
    Key,
    Lacks,
    Put,
    Range,
    Update,
)

pytestmark = pytest.mark.anyio

A, B = Key("p", "a"), Key("p", "b")


@pytest.fixture
def table(store):
    return store.table


async def keys_of(table, span, page_size=2):
    return [item["sk"] async for item in table.query(span, page_size)]


async def test_values_come_back_with_their_types(table):
    values = {"text": "é\0🙂", "empty": "", "number": -(2**62), "flag": False, "data": b"\0\xff"}
    await table.write(Put(A, {**values, "nothing": None}))
    item = await table.get(A)
    assert item == {"pk": "p", "sk": "a", "v": 1, **values}
    assert [type(item[name]) for name in values] == [str, str, int, bool, bytes]
    assert await table.get(B) is None


async def test_an_update_makes_sets_adds_and_removes(table):
    await table.update(Update(A, set={"name": "x", "size": 1}, add={"count": 2}))
    item = await table.update(Update(A, set={"name": None}, add={"count": -5}))
    assert item == await table.get(A) == {"pk": "p", "sk": "a", "v": 1, "size": 1, "count": -3}


@pytest.mark.parametrize(
    ("condition", "holds"),
    [
        (EXISTS, True),
        (MISSING, False),
        (Is("n", "=", 5), True),
        (Is("n", "<", 5), False),
        (Is("n", "<=", 5), True),
        (Is("n", ">", 5), False),
        (Is("other", "<", 5), False),
        (Lacks("other"), True),
        (Either(Lacks("n"), Is("n", ">", 4)), True),
        (Either(Lacks("n"), Is("n", ">", 5)), False),
    ],
)
@pytest.mark.parametrize("kind", [Put, Update, Delete])
async def test_a_write_happens_only_if_its_conditions_hold(table, kind, condition, holds):
    await table.write(Put(A, {"n": 5}))
    before = await table.get(A)
    write = Delete(A, [EXISTS, condition]) if kind is Delete else kind(A, {"n": 6}, when=[EXISTS, condition])
    if holds:
        await table.write(write)
    else:
        with pytest.raises(ConditionFailed):
            await table.write(write)
    assert (await table.get(A) != before) is holds


async def test_a_transaction_is_all_or_nothing(table):
    with pytest.raises(ConditionFailed):
        await table.write(Put(A, {}), Update(B, add={"n": 1}, when=[EXISTS]))
    assert await table.get_many([A, B]) == []


async def test_adds_and_conditions_are_atomic(table):
    await table.write(Put(A, {"n": 0}))
    attempts = [
        table.write(Update(A, add={"n": 1}, when=[Is("n", "<", 7)]), Put(Key("q", str(n)), {}))
        for n in range(20)
    ]
    outcomes = await asyncio.gather(*attempts, return_exceptions=True)
    assert outcomes.count(None) == (await table.get(A))["n"] == len(await keys_of(table, Range("q"))) == 7


async def test_get_many_keeps_the_order_asked_for(table):
    keys = [Key("p", f"{n:03}") for n in range(130)]
    for start in (0, 65):
        await table.write(*(Put(key, {}) for key in keys[start : start + 65]))
    found = await table.get_many([A, *keys[::-1]])
    assert [item["sk"] for item in found] == [key.sk for key in keys[::-1]]


async def test_a_query_keeps_to_its_partition_range_and_order(table):
    await table.write(*(Put(Key("p", letter), {}) for letter in "edcba"), Put(Key("pp", "c"), {}))
    assert await keys_of(table, Range("p")) == list("abcde")
    assert await keys_of(table, Range("p", "b", "d", descending=True)) == list("dcb")
    assert await keys_of(table, Range("p", "d", "b")) == []


async def test_a_query_goes_on_past_a_page_of_one_megabyte(table):
    for number in range(9):
        await table.write(Put(Key("p", str(number)), {"text": "x" * 300_000}))
    assert [item["sk"] for item in await table.first(Range("p"), 8)] == list("01234567")


async def test_an_index_follows_its_attributes(table):
    await table.write(*(Put(Key(letter, letter), {"by_user": "ann", "rank": letter}) for letter in "abcd"))
    await table.write(Update(Key("a", "a"), set={"rank": "z"}), Update(Key("b", "b"), set={"by_user": None}))
    assert await keys_of(table, Range("ann", descending=True, index="by_user")) == list("adc")
    assert await keys_of(table, Range("ann", index="by_key")) == []


async def test_an_expired_item_is_missing_before_it_is_removed(table):
    await table.write(
        Put(A, {"n": 1, "expires": int(time.time()) - 1}), Put(B, {"expires": int(time.time()) + 99})
    )
    assert await table.get(A) is None
    assert [item["sk"] for item in await table.first(Range("p"), 1)] == ["b"]
    with pytest.raises(ConditionFailed):
        await table.update(Update(A, add={"n": 1}, when=[Is("n", "=", 1)]))
    await table.write(Put(A, {"n": 2}, when=[MISSING]))
    assert (await table.get(A))["n"] == 2


async def test_an_item_of_a_newer_format_is_not_misread(table):
    await table.write(Put(A, {"v": 4}))
    with pytest.raises(Unavailable, match="newer threadgate"):
        await table.get(A)


@pytest.mark.parametrize("others", [[], [Put(B, {})]], ids=["alone", "in a transaction"])
async def test_a_write_sees_nothing_of_an_expired_item(table, others):
    expired = Put(A, {"n": 5, "old": True, "expires": int(time.time()) - 1})
    for write in (
        Update(A, add={"n": 1}),
        Update(A, {"n": 1}, when=[Lacks("old")]),
        Put(A, {"n": 1}, [MISSING]),
    ):
        await table.write(expired)
        await table.write(write, *others)
        assert await table.get(A) == {"pk": "p", "sk": "a", "v": 1, "n": 1}
    for write in (Update(A, when=[EXISTS]), Put(A, {}, [Is("n", "=", 5)]), Delete(A, [EXISTS])):
        await table.write(expired)
        with pytest.raises(ConditionFailed):
            await table.write(write, *others)


@pytest.mark.parametrize("others", [[], [Put(B, {})]], ids=["alone", "in a transaction"])
@pytest.mark.parametrize("kind", [Put, Update])
async def test_an_item_holds_at_most_400_kib(table, kind, others):
    await table.write(kind(A, {"text": "é" * 200_000}))
    with pytest.raises(TooLarge):
        await table.write(kind(A, {"text": "é" * 205_000}), *others)
    assert [len(item["text"]) for item in await table.get_many([A, B])] == [200_000]


async def test_a_scan_gives_every_live_item_once_across_pages(table):
    keys = [Key(f"p{number % 3}", str(number)) for number in range(12)]
    for key in keys:
        await table.write(Put(key, {"text": "x" * 300_000}))
    await table.write(Put(A, {"expires": 1}))
    assert sorted([(item["pk"], item["sk"]) async for item in table.scan()]) == sorted(keys)


@pytest.mark.sqlite_only
async def test_only_a_transient_write_goes_unsynced(table):
    modes = []
    for write in (Put(A, {}), Update(A, set={"n": 1}, transient=True), Update(A, set={"n": 2})):
        await table.write(write)
        modes += table._db.execute("PRAGMA synchronous").fetchone()
    assert modes == [2, 1, 2]  # FULL, NORMAL, FULL


def test_a_new_file_that_another_server_is_opening_is_waited_for(tmp_path, monkeypatch):
    """SQLite refuses the change to WAL at once, whatever the timeout, while another is about to write."""
    with closing(sqlite3.connect(tmp_path / "db", isolation_level=None)) as other:
        other.execute("BEGIN IMMEDIATE")
        clock = SimpleNamespace(monotonic=time.monotonic, sleep=lambda _: other.rollback())
        monkeypatch.setattr(sqlite, "time", clock)
        with closing(sqlite.SqliteTable(tmp_path / "db")):
            assert not other.in_transaction
