"""Edits, forks and brought history through the functions, and what they ask of AWS."""

import asyncio
import json
import math
from collections import Counter

import pytest

from tests.aws.test_functions import env  # noqa: F401
from tests.aws.test_indexer import rows_in, stack  # noqa: F401
from tests.support.providers.claude import MODEL
from tests.support.threads.editing import exchanges, fork, regenerate, seqs, shown, texts_sent
from tests.support.threads.searching import search
from threadgate.domain.messages import Row
from threadgate.storage.blobs import documents
from threadgate.storage.records.threads import lease
from threadgate.storage.records.threads.gaps import Gaps
from threadgate.storage.table.interface import Update


@pytest.fixture
def store_kind():
    return "dynamodb"


@pytest.fixture
def calls(ministack, monkeypatch):
    """Each call to AWS, with its request."""
    monkeypatch.setattr(lease, "WATCH_SECONDS", 60)
    made, real = [], ministack.aws.call

    async def counted(service, operation, **request):
        made.append((operation, request))
        return await real(service, operation, **request)

    monkeypatch.setattr(ministack.aws, "call", counted)
    return made


def seqs_in(stack, thread):  # noqa: F811
    return sorted(int(seq) for each, seq in rows_in(stack) if each == thread)


def test_the_index_follows_edits_and_forks_in_whatever_order_the_records_come(stack):  # noqa: F811
    api = stack.api
    thread = api.thread(title="Dogs", messages=exchanges(60, "puppy"))
    assert len(records := stack.stream.read()) == 1
    assert stack.feed(records) == [] and seqs_in(stack, thread) == [*range(1, 121)]

    api.say(thread, "x " * 70_000, replace_from_seq=3)
    assert sorted(seqs(search(api, "puppy 30")["data"])) == [1, 2]
    regenerate(api, thread, 121)
    api.say(thread, "kitten", replace_from_seq=123)
    copy = fork(api, thread)["id"]
    assert stack.feed(stack.stream.read()[::-1]) == []
    assert seqs_in(stack, thread) == seqs_in(stack, copy) == [1, 2, 125, 126]
    assert (shown(api, copy)["title"], len(api.ok("GET", f"/v1/threads/{copy}/messages/121")["content"])) == (
        "Dogs",
        140_000,
    )


def test_a_row_that_is_superseded_while_it_is_embedded_does_not_stay(stack):  # noqa: F811
    thread = stack.api.thread()
    stack.api.say(thread, "puppy")
    first = stack.stream.read()[:1]

    def edit(text):
        stack.services.before_embedding = lambda text: None
        stack.api.say(thread, "kitten", replace_from_seq=1)

    stack.services.before_embedding = edit
    assert stack.feed(first) == [] and seqs_in(stack, thread) == []


@pytest.mark.thorough
def test_a_fork_of_10_000_rows_fits_in_29_seconds_by_its_calls(api, ministack, calls, monkeypatch):
    """One row in ten is in a blob, which is counted here and not stored."""
    counted, copies = ministack.aws.call, Counter()

    async def without_s3(service, operation, **request):
        if service != "s3":
            return await counted(service, operation, **request)
        copies.update([operation, "now"])
        copies["most"] = max(copies["most"], copies["now"])
        await asyncio.sleep(0.1 * (operation == "copy_object"))
        copies["now"] -= 1
        return {}

    monkeypatch.setattr(ministack.aws, "call", without_s3)
    monkeypatch.setattr(documents, "INLINE_BYTES", 1000)
    five = [*exchanges(4, "A question of some length. " * 25), *exchanges(1, "x" * 1000)]
    thread = api.thread(messages=five * 1000)
    calls.clear()
    copy = fork(api, thread)["id"]
    batches = [request["RequestItems"] for operation, request in calls if operation == "batch_write_item"]
    assert (len(batches), copies["copy_object"], copies["get_object"]) == (400, 1000, 0)
    others = len(calls) - len(batches)
    puts = [put["PutRequest"]["Item"] for batch in batches for each in batch.values() for put in each]
    units = sum(math.ceil(len(json.dumps(item)) / 1024) for item in puts)
    # A call takes 100 ms, and a partition 1,000 units a second. Only batches and copies overlap.
    assert others <= 20 and copies["most"] >= 10
    assert 0.1 * (others + (400 + 1000) / 10) + units / 1000 < 29
    assert api.ok("GET", f"/v1/threads/{copy}/messages/10000")["content"][0]["text"] == "Answer 0"


@pytest.mark.parametrize("regenerates", [1, 10])
def test_a_turn_reads_little_of_a_thread_whose_every_answer_was_regenerated(
    api, store, loop, upstream, calls, regenerates
):
    thread, step, count = api.thread(), 2 * (regenerates + 1), 3000 // regenerates
    runs = [(start + 1, start + step - 2) for start in range(0, step * count, step)]

    async def fill():
        """Only the rows that a turn could come near."""
        rows = [
            Row(seq, ("reply", "input")[seq % 2], [{"type": "text", "text": f"Row {seq}"}])
            for seq in range(step * (count - 210) + 1, step * count + 1)
        ]
        attributes, puts = store.gaps.storing(thread, Gaps(runs))
        await store.table.put_many([*puts, *[await store.rows.prepare(thread, row, None) for row in rows]])
        return await store.table.update(
            Update(store.threads.place_of(thread), {**attributes, "last_seq": step * count})
        )

    assert len(json.dumps(loop.run(fill()))) < 1000
    calls.clear()
    api.say(thread, model=MODEL, context={"strategy": "window"})
    assert len(calls) <= 11
    *earlier, _ = texts_sent(upstream)
    assert len(earlier) >= 30 and all((int(text.split()[-1]) - 1) % step >= step - 2 for text in earlier)
