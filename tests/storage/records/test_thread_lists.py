"""Listing an end user's threads reads about a page, however many threads other keys have."""

import random
from collections import Counter

import pytest

from tests.support.threads.seeding import add_threads
from threadgate.api.auth import MASTER
from threadgate.storage.backup import export, restore
from threadgate.storage.folder import open_folder
from threadgate.storage.sweeping.sweeper import sweep


def listed(client, limit=20, **query):
    ids = []
    while True:
        page = client.ok("GET", "/v1/threads", limit=limit, **query)
        ids += [thread["id"] for thread in page["data"]]
        if not page["has_more"]:
            return ids
        assert len(page["data"]) == limit
        query["cursor"] = page["next_cursor"]


@pytest.fixture
def read(store, monkeypatch):
    """Counts the items and the index entries that are read, and the requests for them."""
    counts, get, page = Counter(), store.table._get, store.table._page

    async def counted_get(keys):
        counts.update(requests=1, items=len(keys))
        return await get(keys)

    async def counted_page(*arguments):
        entries, after = await page(*arguments)
        counts.update(requests=1, entries=len(entries))
        return entries, after

    monkeypatch.setattr(store.table, "_get", counted_get)
    monkeypatch.setattr(store.table, "_page", counted_page)
    return counts


@pytest.mark.parametrize(
    ("released", "own_others", "most"),
    [
        (False, 300, {"requests": 4, "items": 2, "entries": 1}),
        (True, 3, {"requests": 20, "items": 5, "entries": 25}),
        # Both of the first release's lists are long, so their entries are compared. No thread is read for it.
        (True, 300, {"requests": 80, "items": 30, "entries": 1000}),
    ],
)
def test_another_keys_end_user_costs_no_scan(api, store, loop, read, released, own_others, most):
    ours, theirs = api.with_key(), api.with_key()
    makers = [(theirs.key["id"], "mira")] * 300 + [(ours.key["id"], "ann")] * own_others
    random.Random(0).shuffle(makers)
    [oldest, *_] = loop.run(add_threads(store, [(ours.key["id"], "mira"), *makers], released=released))
    listed(ours, end_user_id="nobody")
    read.clear()
    assert listed(ours, end_user_id="mira") == [oldest]
    assert all(read[name] <= most[name] for name in most), read
    loop.run(sweep(store, 30))
    read.clear()
    assert listed(ours, end_user_id="mira") == [oldest]
    assert read == {"requests": 4, "items": 2, "entries": 1}


@pytest.mark.thorough("dynamodb")
def test_every_key_lists_older_and_newer_threads_in_one_order(api, store, loop, tmp_path):
    ours, theirs, bound = api.with_key(), api.with_key(), api.with_key(end_user_id="mira")
    chance, made = random.Random(1), {}
    makers = [(chance.choice([ours, theirs]).key["id"], chance.choice(["mira", "ann"])) for _ in range(40)]
    made |= zip(loop.run(add_threads(store, makers, released=True)), makers, strict=True)
    older = [("key_master", "mira"), (bound.key["id"], "mira")]
    made |= zip(loop.run(add_threads(store, older, released=True)), older, strict=True)
    for client in [ours, theirs, api, bound] * 3:
        made[client.thread(end_user_id="mira")] = (getattr(client, "key", {}).get("id"), "mira")
    for thread in chance.sample([*made], 8):
        api.say(thread)
        made[thread] = made.pop(thread)
    for thread in chance.sample([*made], 5):
        api.ok("DELETE", f"/v1/threads/{thread}")
        del made[thread]
    miras = [thread for thread, (_, user) in reversed(made.items()) if user == "mira"]
    for limit in (1, 4, 100, 3):
        if limit == 3:
            loop.run(sweep(store, 30))
        assert listed(api, limit, end_user_id="mira") == listed(bound, limit) == miras
        assert listed(ours, limit, end_user_id="mira") == [
            id for id in miras if made[id][0] == ours.key["id"]
        ]

    async def in_a_copy(target):
        await restore.restore(target, [record async for record in export.records(store)], {})
        return [thread.id for thread in (await target.threads.list(MASTER, "mira", 100, None)).items]

    with open_folder(tmp_path / "new", None) as target:
        assert loop.run(in_a_copy(target)) == miras
