"""What a deleted thread's tool calls left elsewhere is hidden at once, swept, and not exported."""

import json
import time

import pytest

from tests.support.client import call_line, eventually
from tests.support.providers import claude
from tests.support.stub import Answer
from tests.support.threads.losses import BIG, Blobbed
from tests.support.tools.kinds import called, log_of
from threadgate.domain.errors import Unavailable
from threadgate.domain.ids import new_sorted_id
from threadgate.storage.backup import export, restore
from threadgate.storage.folder import open_folder
from threadgate.storage.records.tools import invocations
from threadgate.storage.records.tools.results import Keeping
from threadgate.storage.sweeping.sweeper import sweep
from threadgate.storage.table.interface import Key, Put, Update


async def listed(stream):
    return [each async for each in stream]


@pytest.fixture
def tool(api, endpoint):
    return api.tool(endpoint.url, body_template="{{args}}")


@pytest.fixture(params=["now", "released"])
def log(request, store, loop, tool):
    """Adds an entry, as this version does or as the first release did. Gives its id."""

    def log(thread, said="hush"):
        id = new_sorted_id("inv")
        entry = {"invocation_id": id, "thread_id": thread, "response": said}
        if request.param == "now":
            loop.run(store.invocations.log(tool, entry))
        else:
            item = {"entry": json.dumps(entry), "expires": int(time.time()) + 9999}
            loop.run(store.table.write(Put(Key(f"main#invocations#{tool}#{id[-1]}", id), item)))
        return id

    return log


def stored(loop, store):
    return str(loop.run(listed(store.table.scan())))


def pages(api, tool, limit):
    cursor = {}
    while True:
        page = api.ok("GET", f"/v1/tools/{tool}/invocations", limit=limit, **cursor)
        yield [entry["invocation_id"] for entry in page["data"]]
        if not page["has_more"]:
            return
        cursor = {"cursor": page["next_cursor"]}


def test_every_log_loses_a_deleted_threads_calls_at_once(api, tool):
    deleted, kept = api.thread(end_user_id="mira"), api.thread()
    for thread in (deleted, kept):
        called(api, thread, tool, note=thread)
        api.say(thread, call_line("qlaud_search_tools", intent=thread))
    api.fire(tool)
    api.ok("DELETE", f"/v1/threads/{deleted}")
    assert [entry["thread_id"] for entry in log_of(api, tool)] == [None, kept]
    assert [entry["thread_id"] for entry in log_of(api, "qlaud_search_tools")] == [kept]


def test_pages_are_full_and_the_last_says_so(api, tool, log, monkeypatch):
    deleted, kept = api.thread(), api.thread()
    ids = {
        log(thread): thread for thread in [*[deleted] * 5, kept, deleted, kept, *[deleted] * 20, kept, None]
    }
    shown = [id for id, thread in ids.items() if thread != deleted][::-1]
    api.ok("DELETE", f"/v1/threads/{deleted}")
    assert [*pages(api, tool, 2)] == [shown[:2], shown[2:]]
    assert [*pages(api, tool, 1)] == [[id] for id in shown]
    monkeypatch.setattr(invocations, "_MAX_PASSED_OVER", 1)
    assert [id for page in pages(api, tool, 3) for id in page] == shown


@pytest.mark.parametrize("swept_before", [False, True])
def test_the_next_sweep_removes_them_whatever_the_retention(api, store, loop, tool, log, swept_before):
    deleted, kept = api.thread(), api.thread()
    for thread in [deleted] * 20:
        log(thread)
    log(kept, "plain")
    api.ok("DELETE", f"/v1/tools/{tool}")
    if swept_before:
        assert loop.run(sweep(store, 30)).finished and stored(loop, store).count("hush") == 20
    api.ok("DELETE", f"/v1/threads/{deleted}")
    loop.run(sweep(store, 30))
    assert "hush" not in stored(loop, store) and "plain" in stored(loop, store)


def test_a_call_that_logs_after_the_deletion_is_hidden_and_swept(api, store, loop, tool, endpoint):
    gate, thread = endpoint.gate(), api.thread()
    endpoint.queue(Answer([gate]))
    with api.streaming(thread, call_line(note="hush"), tools=[tool]) as events:
        gate.wait_until_reached()
        api.ok("DELETE", f"/v1/threads/{thread}")
        loop.run(sweep(store, 30))
        gate.open()
        list(events)
    eventually(lambda: "#invocations#" in stored(loop, store))
    assert log_of(api, tool) == []
    loop.run(sweep(store, 30))
    assert "#invocations#" not in stored(loop, store)


def test_a_thread_takes_all_that_is_its_own_with_it(api, store, loop, log, upstream, monkeypatch):
    upstream.queue(claude.says(BIG))
    api.turn(thread := api.thread(end_user_id="mira"), headers={"idempotency-key": "a"}, model=claude.MODEL)
    kept = loop.run(store.results.put(b"hush", "text/plain", thread, Keeping(9999, "none", True)))
    receipt = Blobbed(store, loop, thread, "idem#")
    log(thread)
    with monkeypatch.context() as patch:
        then = time.time_ns() - 3 * 86400 * 10**9
        patch.setattr(time, "time_ns", lambda: then)
        api.ok("DELETE", f"/v1/threads/{thread}")
    assert loop.run(sweep(store, 2)).threads == 1
    assert not any(word in stored(loop, store) for word in ("hush", kept.ref))
    named = [item for item in loop.run(listed(store.table.scan())) if "mira" in str(item)]
    assert {item["pk"].split("#")[1] for item in named} == {"usage", "user-days"}
    for name in (kept.blob, receipt.name):
        with pytest.raises(Unavailable):
            loop.run(store.blobs.get(name))


def test_an_export_has_none_of_it(api, store, loop, log):
    deleted, kept = api.thread(), api.thread()
    for thread, said in [(deleted, "hush"), (kept, "plain")]:
        log(thread, said)
        loop.run(store.results.put(said.encode(), "text/plain", thread, Keeping(99, "none", False)))
    api.ok("DELETE", f"/v1/threads/{deleted}")
    exported = str([(record.item, record.blob) for record in loop.run(listed(export.records(store)))])
    assert deleted not in exported and "hush" not in exported and "b'plain'" in exported


def test_what_an_older_export_carried_is_swept_too(api, store, loop, log, tmp_path):
    log(thread := api.thread())
    records = [each for each in loop.run(listed(export.records(store))) if each.item["sk"] != "thread"]
    for record in records:
        for name in ("thread_id", "by_account", "rank"):
            record.item.pop(name, None)
    with open_folder(tmp_path / "new", None) as target:
        loop.run(sweep(target, 30))
        loop.run(restore.restore(target, records, {}))
        assert thread in stored(loop, target)
        loop.run(sweep(target, 30))
        assert thread not in stored(loop, target)


def test_the_pass_over_older_items_goes_on_where_it_stopped_and_is_made_once(api, store, loop, monkeypatch):
    refs = []
    for thread in [api.thread()] * 3:
        refs.append(
            loop.run(store.results.put(b"hush", "text/plain", thread, Keeping(99, "none", False))).ref
        )
        loop.run(store.table.write(Update(Key(f"main#result#{refs[-1]}", "result"), {"by_account": None})))
    loop.run(store.table.write(*(Put(Key(f"main#pad#{n}", "a"), {"pad": "x" * 300_000}) for n in range(9))))
    api.ok("DELETE", f"/v1/threads/{thread}")
    scan, starts = store.table.scan_page, []

    async def failing_once(after):
        starts.append(after)
        if len(starts) == 2:
            raise Unavailable("The store failed on purpose.")
        return await scan(after)

    monkeypatch.setattr(store.table, "scan_page", failing_once)
    first, second = (loop.run(sweep(store, 30)) for _ in range(2))
    assert (first.failures, second.failures) == (1, 0) and starts[1] == starts[2]
    assert "#result#" not in stored(loop, store)
    starts.clear()
    assert loop.run(sweep(store, 30)).finished and starts == []
