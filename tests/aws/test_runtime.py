"""The streaming runtime as a process, started by its wrapper, against a Runtime API of our own."""

import base64
import json
import subprocess
import sys
import threading
from contextlib import contextmanager
from itertools import chain

import httpx
import pytest

from tests import ROOT
from tests.support.aws.lambdas import RuntimeApi, api_over, streamed_response, with_secrets
from tests.support.client import error_of, eventually, of_type, read_events, streamed_text, until
from tests.support.processes import clean_env
from tests.support.providers import claude, converse
from tests.support.providers.claude import MODEL
from tests.support.running import in_thread
from tests.support.stub import Answer, Stub
from tests.support.threads.rejoining import events_in, frames_of, rejoin, rejoined, up_to
from threadgate.dispatch.dispatcher import WIND_DOWN_SECONDS
from threadgate.domain.agents import Agent, UserLimits
from threadgate.domain.messages import Row, tool_result
from threadgate.storage.cloud import open_cloud

# A handler whose app does what its path says.
FAULTY = """
import asyncio, os

class handler:
    loop = asyncio.new_event_loop()

    async def app(scope, receive, send):
        steps = scope["path"].split("/")
        if "start" in steps:
            await send({"type": "http.response.start", "status": 200, "headers": [(b"content-length", b"0")]})
        if "write" in steps:
            trace = os.environ["_X_AMZN_TRACE_ID"].encode()
            await send({"type": "http.response.body", "body": trace, "more_body": True})
        if "end" in steps:
            await send({"type": "http.response.body"})
        if "fail" in steps:
            raise KeyError("s3cr3t")
"""


@contextmanager
def running(task_root, env):
    with RuntimeApi() as runtime:
        env = clean_env(
            **env,
            AWS_LAMBDA_RUNTIME_API=runtime.address,
            LAMBDA_TASK_ROOT=str(task_root),
            _HANDLER="handler.handler",
        )
        runtime.process = subprocess.Popen(
            [ROOT / "layers/core/stream", sys.executable, "bootstrap.py"], env=env
        )
        try:
            yield runtime
        finally:
            runtime.process.kill()
            runtime.process.wait()
            runtime.shutdown()


@pytest.fixture(scope="module")
def deployed(ministack, loop):
    """One instance of the dispatch function for all the tests, and a plain gateway over its store."""
    provider = Stub(lambda request: claude.says("OK"))
    with ministack.resources() as cloud:
        urls = dict.fromkeys(["ANTHROPIC_BASE_URL", "BEDROCK_BASE_URL"], provider.url)
        env = with_secrets(ministack, cloud, ANTHROPIC_API_KEY="key", **urls)
        with (
            running(ROOT / "functions/dispatch", env) as runtime,
            in_thread(loop, open_cloud(ministack.aws, env), {}) as plain,
        ):
            runtime.env = env
            yield runtime, plain, provider
    provider.close()


@pytest.fixture(scope="module")
def second(deployed):
    """Another instance of the dispatch function."""
    with running(ROOT / "functions/dispatch", deployed[0].env) as runtime:
        yield runtime


def client(runtime, seconds=900):
    def invoke(function, event):
        assert function == "dispatch"
        api.posted = runtime.invoke(event, seconds)
        return streamed_response(api.posted.chunks())

    api = api_over(invoke)
    return api


def test_events_leave_one_by_one_over_repeated_invocations(deployed):
    runtime, plain, provider = deployed
    api, thread = client(runtime), plain.thread()
    for turn in (1, 2, 3):
        gate = provider.gate()
        provider.queue(claude.held(gate))
        with api.streaming(thread, model=MODEL) as events:
            until(events, "content_block_delta")
            gate.open()
            assert list(events)[-1]["seq"] == 2 * turn
        number = api.posted.headers["Lambda-Runtime-Invocation-Id"].removeprefix("invocation-")
        assert (api.posted.path, api.posted.trailers) == (f"/invocation/request-{number}/response", {})
    assert api.posted.headers["Lambda-Runtime-Function-Response-Mode"] == "streaming"
    assert api.posted.headers["Content-Type"] == "application/vnd.awslambda.http-integration-response"


def test_warm_turns_share_a_connection_though_each_has_its_own_trace_id(deployed):
    runtime, plain, provider = deployed
    api, thread, before = client(runtime), plain.thread(), provider.connections
    for _ in range(20):
        api.say(thread, model=MODEL)
    assert provider.connections - before < 5  # one, unless the machine stalls for seconds between turns


def test_bedrock_is_called_on_the_functions_own_credentials(deployed):
    runtime, plain, provider = deployed
    provider.queue(converse.says_ok)
    assert client(runtime).say(plain.thread(), model=converse.NOVA)["content"][0]["text"] == "OK"
    assert provider.requests[-1].headers["authorization"].startswith("AWS4-HMAC-SHA256 Credential=test/")


def test_a_refused_request_has_its_own_status(deployed):
    assert "No such thread" in error_of(client(deployed[0]).turn("nothing", stream=True), 404)


def test_a_turn_ends_stored_before_the_deadline(deployed, monkeypatch):
    runtime, plain, provider = deployed
    client(runtime).say(plain.thread(), model=MODEL)  # so that the instance is warm
    monkeypatch.setattr(provider, "default", lambda _: claude.held(provider.gate()))
    for seconds in (1, 4, 16):  # on a busy machine, the time may be up before the model's first word
        thread = plain.thread()
        response = client(runtime, WIND_DOWN_SECONDS + seconds).turn(thread, model=MODEL, stream=True)
        if b"text_delta" in response.content:
            break
    events = list(read_events([response.content]))
    assert "ran out of time" in of_type(events, "qlaud.error")[0]["message"]
    assert (events[-1]["type"], events[-1]["incomplete"]) == ("qlaud.done", True)
    assert plain.rows(thread)[1]["incomplete"] and plain.say(thread)["seq"] == 4


def test_a_turn_is_finished_when_its_stream_breaks(deployed):
    runtime, plain, _ = deployed
    thread, runtime.hang_up = plain.thread(), True
    api = api_over(lambda _, event: runtime.invoke(event) and httpx.Response(502))
    api.turn(thread, "/wait 50\none two three four five six", stream=True)
    eventually(lambda: len(plain.rows(thread)) == 2)
    runtime.hang_up = False
    row = client(runtime).ok("GET", f"/v1/threads/{thread}/messages/2")
    assert row["content"][0]["text"] == "one two three four five six"


def test_another_instance_rejoins_a_turn_and_goes_on_after_its_end(deployed, second):
    runtime, plain, provider = deployed
    thread, gate, reader = plain.thread(), provider.gate(), client(second)
    assert rejoin(reader, thread).status_code == 204
    provider.queue(claude.held(gate, "x" * 200_000))
    with client(runtime).streaming(thread, model=MODEL) as events, rejoined(reader, thread) as frames:
        seen = up_to(frames, "content_block_delta")
        gate.open()
        seen += frames
        assert events_in(seen) == list(events)
    assert reader.posted.trailers == {}
    assert frames_of(rejoin(client(runtime), thread, seen[1].id)) == seen[2:]
    assert rejoin(reader, thread, seen[-1].id).status_code == 204


def test_a_reader_is_let_go_before_its_own_deadline_and_can_come_back(deployed, second):
    runtime, plain, provider = deployed
    thread, gate, hurried = plain.thread(), provider.gate(), client(second, WIND_DOWN_SECONDS + 1)
    provider.queue(claude.held(gate))
    with client(runtime).streaming(thread, model=MODEL) as events:
        seen = eventually(lambda: b"id: " in (got := rejoin(hurried, thread)).content and frames_of(got))
        assert hurried.posted.trailers == {}
        gate.open()
        seen += frames_of(rejoin(client(second), thread, seen[-1].id))
        assert events_in(seen) == list(events)


def test_a_reader_whose_stream_breaks_frees_its_instance(deployed, second):
    runtime, plain, provider = deployed
    thread, gate = plain.thread(), provider.gate()
    opening, first, stop = claude.text(0, "word ")

    def talking():
        while not has_left.wait(0.1):
            yield first

    has_left = threading.Event()
    provider.queue(
        Answer(
            chain([claude.start(), opening], talking(), [gate, stop, *claude.end()]),
            headers={"content-type": "text/event-stream"},
        )
    )
    with client(runtime).streaming(thread, model=MODEL) as events:
        second.hang_up = True
        rejoin(api_over(lambda _, event: second.invoke(event) and httpx.Response(502)), thread)
        second.hang_up = False
        assert rejoin(client(second), plain.thread()).status_code == 204
        has_left.set()
        gate.open()
        assert not until(events, "qlaud.done")["incomplete"]


def test_one_instance_interrupts_another_and_pauses_and_the_first_goes_on(deployed, second):
    runtime, plain, provider = deployed
    thread, own = plain.thread(), {"client_tools": [{"name": "locate"}], "client_tool_mode": "pause"}
    provider.queue(claude.held(provider.gate()), claude.calls(("locate", {})))
    with client(runtime).streaming(thread, model=MODEL) as events:
        until(events, "content_block_delta")
        reply = client(second).say(thread, model=MODEL, if_busy="interrupt", **own)
        assert list(events)[-1]["cancelled"]
    [call] = reply["pending_tool_calls"]
    resumed = client(runtime).post_result(thread, call["tool_use_id"], "Oslo", stream=True)
    events = list(read_events([resumed.content]))
    assert (events[0]["output"], streamed_text(events), events[-1]["seq"]) == ("Oslo", "OK", 6)


def test_a_row_too_large_for_a_buffered_reply_can_be_read(deployed, loop):
    runtime, plain, _ = deployed
    thread = plain.thread()
    results = [tool_result(f"call_{n}", '{"a":"b"}' * 100_000, is_error=False) for n in range(6)]
    lease = plain.gateway.store.lease(thread)
    loop.run(lease.acquire())
    loop.run(lease.commit([Row(1, "results", results)], release=True))
    assert len(json.dumps(json.dumps(results))) > 6 * 1024 * 1024
    listed = plain.get(f"/v1/threads/{thread}/messages")
    assert listed.json()["data"][0]["truncated"] and len(listed.content) < 1000
    assert client(runtime).ok("GET", f"/v1/threads/{thread}/messages/1")["content"] == results


def event_for(path):
    return {"resource": path, "path": path, "httpMethod": "GET", "requestContext": {}}


def test_failures_before_and_after_the_first_byte_are_reported_and_survived(tmp_path):
    (tmp_path / "handler.py").write_text(FAULTY)
    with running(tmp_path, {}) as runtime:
        for number, event in enumerate([event_for("/fail"), event_for("/start/fail"), event_for("/"), []]):
            posted = runtime.invoke(event)
            assert posted.path == f"/invocation/request-{number}/error"
            assert posted.headers["Lambda-Runtime-Invocation-Id"] == f"invocation-{number}"
            assert "s3cr3t" not in posted.json()["errorMessage"]

        posted = runtime.invoke(event_for("/start/write/fail"))
        assert streamed_response(posted.chunks()).read() == b"Root=trace-4"
        error = json.loads(base64.b64decode(posted.trailers["Lambda-Runtime-Function-Error-Body"]))
        assert (
            posted.trailers["Lambda-Runtime-Function-Error-Type"] == error["errorType"] == "Runtime.KeyError"
        )
        assert posted.headers["Trailer"] == ", ".join(posted.trailers)

        posted = runtime.invoke(event_for("/start/end"))
        response = streamed_response(posted.chunks())
        assert (response.read(), response.headers.get("content-length"), posted.trailers) == (b"\n", None, {})


def test_a_handler_that_does_not_load_is_reported(tmp_path):
    with running(tmp_path, {}) as runtime:
        posted = runtime.posts.get(timeout=60)
        assert (posted.path, posted.json()["errorType"]) == ("/init/error", "Runtime.ModuleNotFoundError")
        assert runtime.process.wait(60) == 1


@pytest.mark.parametrize(
    ("path", "body"),
    [
        ("/v1/messages", {"max_tokens": 9, "messages": [{"role": "user", "content": "Hi"}]}),
        ("/v1/chat/completions", {"messages": [{"role": "user", "content": "Hi"}]}),
        ("/v1/responses", {"input": "Hi"}),
        (
            "/v1/ui/chat/ui",
            {"id": "c", "messages": [{"role": "user", "parts": [{"type": "text", "text": "Hi"}]}]},
        ),
    ],
)
def test_the_other_apis_stream_too(deployed, loop, path, body):
    runtime, plain, provider = deployed
    if "/ui/" in path:
        loop.run(plain.gateway.store.agents.add(Agent("ui", "", {"model": MODEL}, UserLimits())))
    provider.queue(claude.held(gate := provider.gate()))
    with client(runtime).stream("POST", path, json={**body, "model": MODEL, "stream": True}) as response:
        lines = response.iter_lines()
        assert any("Hello" in line for line in lines)
        gate.open()
        assert " there" in "".join(lines)


def test_a_background_response_is_answered_while_its_turn_goes_on(deployed):
    runtime, plain, provider = deployed
    provider.queue(claude.held(gate := provider.gate()))
    made = client(runtime).ok("POST", "/v1/responses", {"model": MODEL, "input": "Hi", "background": True})
    gate.open()
    eventually(lambda: plain.ok("GET", f"/v1/responses/{made['id']}")["status"] == "completed")
