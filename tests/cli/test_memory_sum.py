"""Many large requests at once, each within the limits, reach a real server that has 512 MB."""

import json
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from starlette.responses import Response

from tests.cli.test_memory_cap import MIB, TEXT, api, model, post, pytestmark, server  # noqa: F401
from tests.support.client import turn_body
from tests.support.providers import claude
from tests.support.providers.claude import MODEL
from tests.support.stub import Answer
from tests.support.tools.discovery import register

# ruff: noqa: F811

IMAGE = {
    "type": "image",
    "source": {"type": "base64", "media_type": "image/png", "data": "A" * (MIB - 20_000)},
}


@pytest.fixture(autouse=True)
def forgetful(model, monkeypatch):
    monkeypatch.setattr(model, "requests", deque(maxlen=1))


def at_once(send, each):
    """A request that is turned away is told when to come back, and then does."""

    def patiently(one):
        while (response := send(one)).status_code == 503:
            assert int(response.headers["retry-after"]) > 0 and "busy" in response.text
        assert response.status_code == 200, response.text[:300]
        return response

    with ThreadPoolExecutor(len(each)) as pool:
        return list(pool.map(patiently, each))


def slowly(answer):
    """So that the requests overlap."""
    return lambda request: time.sleep(0.3) or answer


@pytest.mark.thorough
def test_turns_on_threads_that_hold_20_mb_of_images(api, model, monkeypatch):
    threads, body = [api.thread() for _ in range(12)], json.dumps(turn_body([IMAGE] * 5, model=MODEL))
    at_once(lambda thread: api.post(f"/v1/threads/{thread}/messages", content=body), threads)
    for thread in threads * 3:
        assert api.post(f"/v1/threads/{thread}/messages", content=body).status_code == 200
    monkeypatch.setattr(model, "default", slowly(claude.says("OK")))
    replies = at_once(lambda thread: api.turn(thread, model=MODEL), threads)
    assert [reply.json()["seq"] for reply in replies] == [10] * 12
    assert len(model.requests[-1].body) > 19 * MIB
    at_once(lambda thread: api.get(f"/v1/threads/{thread}/messages/1"), threads * 4)
    # An error's traceback holds the prompt, and may be garbage that only a full collection finds.
    monkeypatch.setattr(model, "default", claude.stream(claude.start()))
    assert [api.turn(thread, model=MODEL).status_code for thread in threads[:8]] == [502] * 8
    monkeypatch.undo()


def test_dense_bodies(api):
    body = json.dumps({"ignored": [{"a": []}] * 240_000, "metadata": {}})
    at_once(
        lambda thread: api.patch(f"/v1/threads/{thread}", content=body), [api.thread() for _ in range(12)]
    )


def test_tool_results(api, model, endpoint, monkeypatch):
    endpoint.default = slowly(Answer(b"x " * (MIB // 2), headers=TEXT))
    tool, calls = api.tool(endpoint.url, response_max_bytes=MIB), [("lookup", {})] * 20
    monkeypatch.setattr(model, "default", lambda request: claude.calls(*calls))
    threads = [api.thread() for _ in range(10)]
    at_once(lambda thread: api.turn(thread, model=MODEL, tools=[tool], max_iterations=1), threads)
    results = api.ok("GET", f"/v1/threads/{threads[-1]}/messages/3")["content"]
    assert len(endpoint.requests) == 200 and [len(result["content"]) for result in results] == [MIB] * 20
    monkeypatch.undo()


def test_mcp_results_of_many_records(api, model, start_mcp, monkeypatch):
    from tests.support.tools.mcp import method_of

    mcp, rows = start_mcp(legacy=True), [{"id": 1, "tags": ["a"]}] * 300_000
    result = json.dumps({"content": [{"type": "text", "text": "Done"}], "structuredContent": {"rows": rows}})
    mcp.intercept = lambda request: (
        method_of(request) == "tools/call"
        and Response(
            f'{{"jsonrpc":"2.0","id":{request.json["id"]},"result":{result}}}', media_type="application/json"
        )
    )
    monkeypatch.setattr(model, "default", lambda request: claude.calls(("linear/list_teams", {})))
    server, threads = register(api, mcp)["id"], [api.thread() for _ in range(4)]
    at_once(lambda thread: api.turn(thread, model=MODEL, tools=[server], max_iterations=1), threads)
    assert [api.rows(thread)[2]["content"][0]["content"] for thread in threads] == ["Done"] * 4
    monkeypatch.undo()


def test_long_messages(api, model):
    threads, answer = [api.thread() for _ in range(10)], claude.says(*["x" * (MIB // 16)] * 240)
    model.queue(*[answer] * 10)
    replies = at_once(lambda thread: api.turn(thread, model=MODEL), threads)
    assert {len(reply.json()["content"][0]["text"]) for reply in replies} == {15 * MIB}
    with ExitStack() as unread:
        for thread in threads * 4:
            unread.enter_context(post(api, f"/v1/threads/{thread}/messages/2", "", method="GET"))
        assert api.say(api.thread(), model=MODEL)["seq"] == 2
