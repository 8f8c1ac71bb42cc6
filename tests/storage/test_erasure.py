"""Erasing an end user. Every word of theirs has ZQX in it, and the other user's have KEEP."""

import json
import shutil
import time
from base64 import b64encode
from urllib.parse import quote

import pytest

from tests import ROOT
from tests.api.test_forks import sweep_later
from tests.aws.test_functions import call_as, env  # noqa: F401
from tests.aws.test_indexer import stack  # noqa: F401
from tests.storage.test_deleted_threads import stored
from tests.support.client import Api, call_line, error_of, eventually, until
from tests.support.faults import faulty
from tests.support.providers import claude
from tests.support.stub import json_answer
from tests.support.threads.editing import exchanges, fork
from tests.support.threads.rejoining import rejoined
from tests.support.threads.searching import found, said, threads_found
from tests.support.tools import kinds
from tests.support.tools.builtins import Registered
from tests.support.tools.discovery import link_for, register
from threadgate.aws.sweeper import SweeperFunction
from threadgate.storage.records.threads import lease
from threadgate.storage.sweeping.sweeper import sweep
from threadgate.storage.table import sqlite
from threadgate.storage.table.interface import Key, Put

ERASED, KEPT = "auth0|zqx/é", "keep"


@pytest.fixture
def api(start_gateway, store_kind):
    return start_gateway(THREADGATE_SEARCH="on" if store_kind == "sqlite" else "off")


@pytest.fixture
def everything(request, store, store_kind, tmp_path):
    """All that is at rest, as it lies there, in lower case."""

    def read():
        if store_kind == "sqlite":
            return b"".join(
                path.read_bytes() for path in (tmp_path / "data").rglob("*") if path.is_file()
            ).lower()
        client, cloud = request.getfixturevalue("ministack").client, request.getfixturevalue("cloud_env")
        pages = client("dynamodb").get_paginator("scan").paginate(TableName=cloud["THREADGATE_TABLE"])
        s3, bucket = client("s3"), {"Bucket": cloud["THREADGATE_BUCKET"]}
        names = [each["Key"] for each in s3.list_objects_v2(**bucket).get("Contents", [])]
        blobs = [s3.get_object(**bucket, Key=name)["Body"].read() for name in names]
        return b"".join([str([page["Items"] for page in pages]).encode(), *blobs]).lower()

    return read


def erase(api, user=ERASED):
    return api.ok("DELETE", f"/v1/end-users/{quote(user, safe='')}")


def swept(api, loop):
    index = api.gateway.search._index
    assert loop.run(sweep(api.gateway.store, 30, scrub_index=index and index.scrub)).failures == 0


def use_everything(api, endpoint, image, user, word):
    """Returns the user's key and their live threads."""
    key = api.with_key(
        name=f"{word}'s phone", end_user_id=user, metadata={"email": f"{word}@x"}, agents=["support"]
    )
    app, big = api.with_key(), f"{word} big " * 20_000
    endpoint.default = json_answer({"said": word})
    chat, calls = key.thread(title=word), "\n".join(call_line(name, note=word) for name in ("lookup", "keep"))
    key.asked(chat, f"{word}\n{calls}")
    key.asked(chat, big, headers={"idempotency-key": word})
    key.asked(chat, f"{word} edited", replace_from_seq=1)
    key.asked(chat, call_line("refund", note=word))
    long = app.thread(end_user_id=user, metadata={"note": word}, messages=exchanges(45, word))
    app.say(long, call_line("qlaud_search_tools", intent=word), context={"max_tokens": 50})
    assert word in app.ok("GET", f"/v1/threads/{long}/context")["summary"]
    with app.streaming(long, call_line("ask", q=word), client_tools=[{"name": "ask"}]) as events:
        call = until(events, "qlaud.tool_dispatch_start")
        with rejoined(api, long) as frames:
            app.post_result(long, call["tool_use_id"], big)
            assert [*frames][-1].event["type"] == "qlaud.done"
    key.asked(deleted := key.thread(), big)
    key.ok("DELETE", f"/v1/threads/{deleted}")
    assert api.post(link_for(api, user, metadata={"name": word}), data={"api_key": "key-6Yh3Kd5w"}).is_success
    link_for(api, user, metadata={"name": word})
    for tool in api.ok("GET", "/v1/tools")["data"]:
        if tool["id"] == image.id:
            endpoint.queue(
                json_answer(
                    {"data": [{"b64_json": b64encode(b"\x89PNG\r\n\x1a\n" + word.encode()).decode()}]}
                )
            )
        assert api.fire(tool["id"], {"prompt": word}, end_user_id=user)["ok"]
    return key, [chat, long, fork(api, long)["id"]]


def test_access_ends_at_once_and_one_sweep_leaves_no_word_of_theirs(
    api, store, loop, endpoint, everything, start_mcp, monkeypatch
):
    monkeypatch.setattr(lease, "WATCH_SECONDS", 0.05)
    step = kinds.http(endpoint.url, spec={"result": {"store": {"ttl": "1h", "compression": "none"}}})
    tools = [api.tool(endpoint.url, body_template="{{args}}"), kinds.pipeline(api, step, name="keep")]
    tools.append(api.tool(endpoint.url, "refund", extra={"requires_approval": True}))
    register(api, start_mcp(), auth_mode="per_user", fields=[{"name": "api_key"}])
    api.agent(
        tools=tools, system="For {{end_user.id}}", user_limits={"max_spend_usd": 1, "turns_per_minute": 99}
    )
    image = Registered(api, "image-generation", endpoint.url)
    key, threads = use_everything(api, endpoint, image, ERASED, "ZQXword")
    other, kept = use_everything(api, endpoint, image, KEPT, "KEEPword")
    # DynamoDB keeps what has expired for days.
    stale = {"content": "ZQX", "entry": json.dumps({"end_user_id": ERASED}), "expires": 1}
    places = [Key(f"main#thread#{threads[0]}", "idem#old"), Key("main#invocations#old#0", "inv_" + "0" * 32)]
    loop.run(store.table.write(*(Put(place, stale) for place in places)))
    if api.gateway.search._index:
        eventually(lambda: threads_found(api, "ZQXword") and threads_found(api, "KEEPword"))
    reads = [f"/v1/threads/{thread}/messages" for thread in kept] + [f"/v1/connections?end_user_id={KEPT}"]
    reads += [f"/v1/threads?end_user_id={KEPT}"]
    before, usage = [api.ok("GET", path) for path in reads], api.ok("GET", "/v1/usage", from_ms=0)
    logged = [entry for tool in tools for entry in kinds.log_of(api, tool) if entry["end_user_id"] == KEPT]

    assert erase(api) == {
        "id": ERASED,
        "object": "end_user",
        "deleted": True,
        "ok": True,
        "keys": 1,
        "connections": 1,
        "threads": 3,
    }
    error_of(key.get("/v1/threads"), 401)
    assert [api.get(f"/v1/threads/{thread}").status_code for thread in threads] == [404] * 3
    assert {each["status"] for each in api.ok("GET", "/v1/connections", end_user_id=ERASED)["data"]} == {
        "not_connected"
    }
    assert [each["end_user_id"] for each in api.ok("GET", "/v1/approvals")["data"]] == [KEPT]
    assert b"zqx" in everything()
    swept(api, loop)
    assert b"zqx" not in everything() and b"keepword big" in everything()

    assert [api.ok("GET", path) for path in reads] == before
    assert [entry for tool in tools for entry in kinds.log_of(api, tool)] == logged
    after = api.ok("GET", "/v1/usage", from_ms=0)
    assert {**after, "to_ms": 0, "by_key": 0, "by_end_user": 0} == {
        **usage,
        "to_ms": 0,
        "by_key": 0,
        "by_end_user": 0,
    }
    counts = [
        {each["end_user_id"]: each["request_count"] for each in u["by_end_user"]} for u in (usage, after)
    ]
    assert counts[1] == {KEPT: counts[0][KEPT], None: counts[0][ERASED]}
    other.asked(fresh := other.thread(), "marzipan")
    if api.gateway.search._index:
        found(api, "marzipan", fresh)  # the index still follows the rewritten file
    assert sweep_later(store, loop, monkeypatch, 300).failures == 0
    assert not any(word in stored(loop, store) for word in (f"thread#{threads[0]}", "#erasures"))


def test_a_turn_that_was_running_leaves_nothing_after_the_next_sweep(
    api, store, loop, upstream, everything, monkeypatch
):
    upstream.queue(claude.held(gate := upstream.gate(), "ZQX", "ZQX " * 40_000))
    monkeypatch.setattr(lease, "WATCH_SECONDS", 60)
    user = api.with_key(name="ZQX", end_user_id=ERASED)
    with user.streaming(user.thread(), "ZQX", model=claude.MODEL) as events:
        erase(api)
        swept(api, loop)
        gate.open()
        assert until(events, "qlaud.error")["status"] == 404
    eventually(lambda: api.ok("GET", "/v1/usage")["request_count"])
    assert b"zqx" in everything()
    sweep_later(store, loop, monkeypatch, 300)
    loop.run(index.scrub()) if (index := api.gateway.search._index) else None
    assert b"zqx" not in everything() and api.ok("GET", "/v1/usage")["total_cost_micros"] > 0


def test_a_user_who_comes_back_starts_anew_but_not_with_a_new_budget(api, login, loop):
    api.agent(model=claude.MODEL, user_limits={"max_spend_usd": 0.0001}), login.register(api)
    user = login.client(api, ERASED)
    user.asked(user.thread())
    erase(api)
    time.sleep(0.002)  # so that the next thread is of a later millisecond
    assert user.ok("GET", "/v1/threads")["data"] == []
    api.say(thread := user.thread())
    swept(api, loop)
    assert len(user.rows(thread)) == 2 and user.ask(thread).status_code == 402
    assert erase(api, "nobody")["threads"] == 0


@pytest.mark.sqlite_only
def test_whichever_write_of_the_request_or_the_sweep_fails_the_next_sweep_finishes(
    api, store, loop, everything, monkeypatch
):
    monkeypatch.setattr(sqlite, "_PAGE_BYTES", 4000)
    twin = faulty(store)
    for number in range(1, 100):
        user = api.with_key(name="ZQX", end_user_id=ERASED)
        user.say(user.thread(), "ZQX")
        loop.run(store.table.write(store.erasures.of_user(ERASED)))  # the request's first write, and its last
        twin.table.fail(number, after=number % 2 == 0, fatal=True)
        loop.run(sweep(twin, 30))
        swept(api, loop), swept(api, loop)
        assert b"zqx" not in everything() and user.get("/v1/threads").status_code == 401
        if not twin.table.struck or number > 14:
            break
    assert number > 8


@pytest.mark.sqlite_only
def test_serve_erases_a_user_of_the_first_release_from_every_file(serve, tmp_path):
    home, folder = ROOT / "tests/data/format-1", tmp_path / "data"
    shutil.copytree(home / "folder", folder)
    made, server = json.loads((home / "made.json").read_text()), serve()
    eventually(lambda: '"message":"sweep"' in server.output and threads_found(server.api, "Found"))
    assert [each["end_user_id"] for each in server.api.ok("GET", "/v1/approvals")["data"]] == ["mira"]
    assert (erase(server.api, "mira")["keys"], erase(server.api, "zoë")["threads"]) == (1, 1)
    error_of(Api(server.url, made["keys"]["bound"]["secret"]).get("/v1/threads"), 401)
    server.kill()
    server = serve()
    eventually(lambda: '"message":"sweep"' in server.output)
    files = b"".join(path.read_bytes() for path in folder.rglob("*") if path.is_file())
    assert not [word for word in ("mira", "zoë", "Found it", "look it up", '"zed') if word.encode() in files]


@pytest.mark.sqlite_only
def test_on_aws_the_index_loses_them_too_within_each_functions_role(stack, ministack, env):  # noqa: F811
    for user in (ERASED, KEPT):
        said(stack.client({"end_user_id": user}), f"{user} wrote this")
    assert stack.feed() == [] and "zqx" in str(stack.services.vectors)
    assert erase(stack.api)["threads"] == 1
    assert call_as("sweeper", SweeperFunction(env, ministack.aws), {})["finished"] and stack.feed() == []
    assert "zqx" not in str(stack.services.vectors) and KEPT in str(stack.services.vectors)
    assert "zqx" not in str(ministack.client("dynamodb").scan(TableName=env["THREADGATE_TABLE"]))


def test_the_receipt_of_a_turn_that_was_running_is_not_left_behind(api, loop, upstream, endpoint, everything):
    endpoint.default = json_answer({"said": "ZQX " * 60_000})
    api.tool(endpoint.url, response_max_bytes=500_000), api.agent(model=claude.MODEL, tools=["lookup"])
    upstream.queue(claude.calls(("lookup", {})), claude.held(gate := upstream.gate()))
    body = {"model": "agent/support", "content": "Hi", "stream": True}
    path = f"/v1/threads/{api.thread(end_user_id=ERASED)}/messages"
    with api.stream("POST", path, json=body, headers={"idempotency-key": "a"}) as response:
        eventually(lambda: len(upstream.requests) == 2)
        erase(api), gate.open(), response.read()
    swept(api, loop)
    assert b"zqx" not in everything()


def test_a_result_that_a_thread_and_its_fork_hold_goes_when_both_go_at_once(api, loop, endpoint, everything):
    endpoint.default = json_answer({"said": "ZQX"})
    keep = {"result": {"store": {"ttl": "72h", "compression": "none"}}}
    kinds.pipeline(api, kinds.http(endpoint.url, spec=keep), name="keep")
    api.say(thread := api.thread(end_user_id=ERASED), call_line("keep"), tools=["keep"])
    fork(api, thread)
    store = api.gateway.store
    loop.run(store.table.write(store.erasures.of_user(ERASED)))  # as when the request dies
    swept(api, loop)
    assert b"zqx" not in everything()


def test_an_id_that_ends_in_a_line_feed_is_another_users(api):
    alice, other = api.thread(end_user_id="alice"), api.thread(end_user_id="alice\n")
    erase(api, "alice\n")
    assert [api.get(f"/v1/threads/{id}").status_code for id in (alice, other)] == [200, 404]
