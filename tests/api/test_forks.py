"""Forks."""

import json
import time
from itertools import count

import pytest

from tests.api.test_brought_history import call, model, result, user
from tests.support.client import call_line, error_of, until
from tests.support.faults import faulty
from tests.support.providers import claude
from tests.support.providers.claude import MODEL
from tests.support.running import in_thread
from tests.support.stub import json_answer
from tests.support.threads.editing import exchanges, fork, paged, seqs, shown, texts_sent
from tests.support.tools import kinds
from threadgate.domain.errors import NotFound, Unavailable
from threadgate.storage import retry
from threadgate.storage.blobs.interface import Lost
from threadgate.storage.records.threads.starting.drafts import ABANDONED_SECONDS
from threadgate.storage.records.threads.threads import read_thread
from threadgate.storage.records.tools import results
from threadgate.storage.records.tools.results import Keeping
from threadgate.storage.sweeping.sweeper import sweep

BIG = "x" * 140_000


def sweep_later(store, loop, monkeypatch, seconds):
    with monkeypatch.context() as patch:
        then = time.time() + seconds
        patch.setattr(time, "time", lambda: then)
        patch.setattr(time, "time_ns", lambda: int(then * 1e9))
        return loop.run(sweep(store, 0))


def test_a_fork_has_the_rows_and_the_user_and_goes_its_own_way(api, upstream):
    thread = api.thread(end_user_id="ann", metadata={"plan": "pro"}, title="Trip", messages=exchanges(3))
    made = fork(api, thread, through_seq=4)
    assert made["parent"] == {"thread_id": thread, "seq": 4} and shown(api, thread)["parent"] is None
    assert (made["end_user_id"], made["metadata"]) == ("ann", {"plan": "pro"})
    assert (made["title"], made["preview"]) == ("Trip", "Question 0")
    assert api.ok("GET", "/v1/threads", end_user_id="ann")["data"][0] | {"status": "idle"} == made
    assert api.rows(made["id"]) == api.rows(thread)[:4]
    assert api.say(made["id"], "Other", model=MODEL)["seq"] == 6
    assert texts_sent(upstream)[-2:] == ["Answer 1", "Other"]
    assert api.rows(thread)[4]["content"] == "Question 2"
    whole = fork(api, made["id"], title="Again")
    assert (whole["title"], whole["parent"]) == ("Again", {"thread_id": made["id"], "seq": 6})
    assert fork(api, api.thread())["parent"]["seq"] == 0


def test_through_seq_must_end_an_exchange_that_stands(api, endpoint):
    thread = api.thread(messages=exchanges(2))
    api.say(thread, call_line(), tools=[api.tool(endpoint.url)], replace_from_seq=3)
    causes = {1: "goes on", 4: "superseded", 5: "goes on", 6: "goes on", 7: "goes on", 9: "no row", 0: ""}
    for seq, cause in [*causes.items(), (True, ""), ("end", ""), (10**30, "no row")]:
        message = error_of(api.post(f"/v1/threads/{thread}/fork", json={"through_seq": seq}), 400)
        assert message.startswith("through_seq: ") and cause in message
    assert "through_seq?" in error_of(api.post(f"/v1/threads/{thread}/fork", json={"throughSeq": 2}), 400)
    error_of(api.post(f"/v1/threads/{thread}/fork", json=[2]), 400)
    assert len(api.ok("GET", "/v1/threads")["data"]) == 1
    early, late = (fork(api, thread, through_seq=seq)["id"] for seq in (2, 8))
    api.say(early)
    assert (seqs(api.rows(early)), seqs(api.rows(late))) == ([1, 2, 3, 4], [1, 2, 5, 6, 7, 8])
    assert paged(api, late, include="superseded") == paged(api, thread, include="superseded")
    assert len(endpoint.requests) == 1


def test_a_fork_is_reached_as_any_thread_that_its_key_makes(api):
    app, other = api.with_key(), api.with_key()
    ann, bob = (api.with_key(end_user_id=name, metadata={"role": "user"}) for name in ("ann", "bob"))
    thread = app.thread(end_user_id="ann", metadata={"role": "admin"})
    for stranger in (other, bob):
        error_of(stranger.post(f"/v1/threads/{thread}/fork"), 404)
    by_app, by_ann = fork(app, thread, end_user_id="bob", metadata={"role": "root"}), fork(ann, thread)
    assert (by_app["metadata"], by_ann["metadata"]) == ({"role": "admin"}, {"role": "user"})

    def reach(made):
        return [each.get(f"/v1/threads/{made['id']}").is_success for each in (api, app, ann, other, bob)]

    assert reach(by_app) == [True, True, True, False, False]
    assert reach(by_ann) == [True, False, True, False, False]


def test_a_turn_that_waits_or_runs_is_left_out(api, upstream, endpoint):
    thread, gate = api.thread(messages=exchanges(1)), upstream.gate()
    tool = api.tool(endpoint.url, extra={"requires_approval": True})
    [waiting] = api.say(thread, call_line(), tools=[tool])["pending_approvals"]
    made = fork(api, thread)
    assert (made["parent"]["seq"], shown(api, made["id"])["status"]) == (2, "idle")
    assert "waiting" in error_of(api.post(f"/v1/threads/{thread}/fork", json={"through_seq": 4}), 400)
    error_of(api.decide(made["id"], waiting["tool_use_id"]), 404)
    assert not endpoint.requests and api.decide(thread, waiting["tool_use_id"]).json()["seq"] == 6

    upstream.queue(claude.held(gate))
    with api.streaming(thread, model=MODEL) as events:
        until(events, "content_block_delta")
        made = fork(api, thread)
        assert made["parent"]["seq"] == 6 and api.say(made["id"], model=MODEL)["seq"] == 8
        gate.open()
        assert until(events, "qlaud.done")["incomplete"] is False


def test_a_fork_sends_the_model_what_its_parent_would(api, upstream):
    thread = api.thread()
    thought = [*claude.thinking(0, "Hm", "signed"), *claude.call(1, "lookup", {})]
    upstream.queue(claude.stream(claude.start(), *thought, *claude.end("tool_use")))
    with api.streaming(thread, model=MODEL, client_tools=[{"name": "lookup"}]) as events:
        api.post_result(thread, until(events, "qlaud.tool_dispatch_start")["tool_use_id"], "Found")
        until(events, "qlaud.done")
    for each in (fork(api, thread)["id"], thread):
        api.say(each, model=MODEL)
    from_fork, from_parent = upstream.requests[-2:]
    assert from_fork.json["messages"] == from_parent.json["messages"]
    assert b"signed" in from_fork.body and b"client_lookup" in from_fork.body


@pytest.mark.parametrize("deleted", [0, 1])
def test_sweeping_either_leaves_the_other_whole(api, store, loop, monkeypatch, deleted):
    thread = api.thread(messages=exchanges(2, BIG))
    pair, rows = [thread, fork(api, thread)["id"]], api.rows(thread)
    api.ok("DELETE", f"/v1/threads/{pair.pop(deleted)}")
    assert sweep_later(store, loop, monkeypatch, 2 * ABANDONED_SECONDS).threads == 1
    assert api.rows(pair[0]) == rows and loop.run(store.blobs.folders("main/threads")) == pair


def test_a_row_whose_blob_is_lost_is_a_note_in_the_fork_too(api, store, loop):
    thread = api.thread(messages=exchanges(1, BIG))
    loop.run(store.blobs.delete_folder(f"main/threads/{thread}"))
    rows = api.rows(fork(api, thread)["id"])
    assert rows == api.rows(thread) and "lost" in rows[0]["content"][0]["text"]


@pytest.mark.parametrize("fatal", [False, True])
@pytest.mark.parametrize("after", [False, True])
def test_a_fork_that_fails_at_any_write_is_whole_or_never_seen_and_is_swept(
    api, store, loop, provider_env, tmp_path, monkeypatch, after, fatal
):
    monkeypatch.setattr(retry, "DELAYS", (0,))
    thread, twin = api.thread(messages=[*exchanges(1, BIG), *exchanges(60)]), faulty(store)
    with in_thread(loop, twin, provider_env, tmp_path / "data") as failing:
        for number in count(1):
            twin.table.fail(number, after=after, fatal=fatal)
            status = failing.post(f"/v1/threads/{thread}/fork").status_code
            assert status == (503 if fatal and twin.table.struck else 201)
            if not twin.table.struck:
                break
    listed = {each["id"] for each in api.ok("GET", "/v1/threads")["data"]}
    assert len(listed) == (2 + after if fatal else 1 + number)
    assert sweep_later(store, loop, monkeypatch, 120).threads == 0
    assert bool(sweep_later(store, loop, monkeypatch, ABANDONED_SECONDS + 1).threads) == fatal

    async def stored():
        return {item["pk"][12:] async for item in store.table.scan() if item["pk"][:12] == "main#thread#"}

    assert loop.run(stored()) == set(loop.run(store.blobs.folders("main/threads"))) == listed
    assert all(api.rows(each) == api.rows(thread) for each in listed)


def test_a_fork_whose_parent_is_deleted_meanwhile_is_not_made(api, store, monkeypatch):
    thread, put_many = api.thread(messages=exchanges(1)), store.table.put_many

    async def deleting(puts):
        await store.threads.delete(read_thread(await store.table.get(store.threads.place_of(thread))))
        await put_many(puts)

    monkeypatch.setattr(store.table, "put_many", deleting)
    error_of(api.post(f"/v1/threads/{thread}/fork"), 404)
    assert api.ok("GET", "/v1/threads")["data"] == []


@pytest.mark.parametrize("padding", ["", BIG], ids=["in the row", "in a blob"])
def test_a_stored_result_lasts_until_the_last_thread_that_has_its_row_is_swept(
    api, store, loop, endpoint, monkeypatch, padding
):
    endpoint.default = lambda request: json_answer({"padding": padding} if request.path == "/pad" else [7])
    tools = [
        kinds.pipeline(api, kinds.http(endpoint.url, spec={"result": {"store": {"ttl": "9d"}}}), name="keep"),
        api.tool(endpoint.url + "/pad", "pad", response_max_bytes="200000"),
    ]
    app, refs = api.with_key(), []
    thread = app.thread()
    for _ in range(2):
        app.say(thread, call_line("keep") + "\n" + call_line("pad"), tools=tools)
        refs.append(json.loads(app.rows(thread)[-2]["content"][0]["content"])["ref"])
    assert ("blob" in loop.run(store.rows.item(thread, 3))) == bool(padding)
    child = fork(app, thread, through_seq=4)["id"]
    grandchild = fork(app, child)["id"]

    def resolved(client):
        return [client.get("/v1/results/resolve", params={"ref": ref}).status_code for ref in refs]

    for each in (thread, child):
        app.ok("DELETE", f"/v1/threads/{each}")
        sweep_later(store, loop, monkeypatch, 120)
        assert (resolved(app), resolved(api.with_key())) == ([200, 404], [404, 404])
    app.say(grandchild, "\n".join(call_line("threadgate_read_result", ref=ref) for ref in refs), tools=tools)
    earlier, later = app.rows(grandchild)[-2]["content"]
    assert earlier["content"] == '{"value":[7]}' and "No such result" in later["content"]

    blob = loop.run(store.results.for_model(grandchild, refs[0])).blob
    app.ok("DELETE", f"/v1/threads/{grandchild}")
    assert resolved(api) == [404, 404]
    sweep_later(store, loop, monkeypatch, 120)
    with pytest.raises(Lost):
        loop.run(store.blobs.get(blob))


def test_naming_anothers_result_does_not_hand_it_to_a_fork(api, store, loop):
    ref = kept_for(api.thread(), store, loop)
    app = api.with_key()
    made = fork(app, app.thread(messages=naming(ref)))["id"]
    error_of(app.get("/v1/results/resolve", params={"ref": ref}), 404)
    with pytest.raises(NotFound):
        loop.run(store.results.for_model(made, ref))


def test_a_fork_that_was_never_finished_lets_go_of_its_results(api, store, loop, monkeypatch):
    monkeypatch.setattr(results, "new_id", lambda prefix: "res_" + "0" * 32)
    thread = api.thread(messages=naming("res_" + "0" * 32))
    holds = store.belongings.all_holds(ref := kept_for(thread, store, loop))

    async def refuse(thread):
        raise Unavailable("The store failed on purpose.")

    monkeypatch.setattr(store.threads.lists, "post_signs", refuse)
    error_of(api.post(f"/v1/threads/{thread}/fork"), 503)
    assert len(loop.run(store.table.first(holds, 9))) == 2
    assert sweep_later(store, loop, monkeypatch, ABANDONED_SECONDS + 1).threads == 1
    assert len(loop.run(store.table.first(holds, 9))) == 1
    assert api.get("/v1/results/resolve", params={"ref": ref}).text == "Report"


def test_an_image_outlasts_the_thread_that_it_was_made_in(api, store, loop, monkeypatch):
    path = "/v1/files/" + loop.run(store.files.put(b"\x89PNG\r\n\x1a\n", 9999)).id
    thread = api.thread(messages=naming(path))
    made = fork(api, thread)["id"]
    api.ok("DELETE", f"/v1/threads/{thread}")
    sweep_later(store, loop, monkeypatch, 120)
    assert api.get(api.rows(made)[-1]["content"][0]["content"]).content.startswith(b"\x89PNG")


def test_no_client_tools_call_is_inherited(api):
    thread = api.thread(messages=exchanges(1))
    reply = api.say(thread, call_line(), client_tools=[{"name": "lookup"}], client_tool_mode="pause")
    made, call_id = fork(api, thread), reply["pending_tool_calls"][0]["tool_use_id"]
    assert (made["parent"]["seq"], made["status"], shown(api, thread)["status"]) == (2, "idle", "waiting")
    assert api.ok("GET", f"/v1/threads/{made['id']}/pending-tool-calls")["data"] == []
    error_of(api.post_result(made["id"], call_id, "Found"), 404)
    assert api.post_result(thread, call_id, "Found").json()["seq"] == 6


def kept_for(thread, store, loop):
    return loop.run(store.results.put(b"Report", "text/plain", thread, Keeping(9999, "none", False))).ref


def naming(text):
    """History in which a tool's result is that text."""
    return [user(), model(call()), user(result(content=text))]
