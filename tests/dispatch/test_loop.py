"""Turns that go well."""

import threading

import pytest

from tests.conftest import PROVIDER_KEY
from tests.support.client import call_line, error_of, object_schema, of_type
from tests.support.providers import claude
from tests.support.providers.claude import MODEL
from tests.support.stub import json_answer


def test_a_turn_answers_in_anthropics_shape(api, upstream):
    upstream.queue(claude.says("Hello", " Ann"))
    thread = api.thread()
    response = api.turn(thread, model=MODEL)
    reply = response.json()
    assert (reply["type"], reply["role"], reply["model"]) == ("message", "assistant", MODEL)
    assert (reply["content"], reply["stop_reason"]) == ([{"type": "text", "text": "Hello Ann"}], "end_turn")
    assert (reply["usage"]["input_tokens"], reply["usage"]["output_tokens"]) == (12, 18)
    assert (reply["thread_id"], reply["seq"], reply["cost_micros"]) == (thread, 2, 12 * 3 + 18 * 15)
    assert (response.headers["x-qlaud-thread-id"], response.headers["x-qlaud-assistant-seq"]) == (thread, "2")


def test_the_model_gets_the_history_and_the_callers_options(api, upstream):
    thread = api.thread()
    api.say(thread, "I am Ann.")
    options = {"system": "Be brief.", "temperature": 0, "stop_sequences": ["END"]}
    api.say(thread, "Who am I?", model=f"anthropic/{MODEL}", tools=[], surplus=1, **options)
    [request] = upstream.requests
    assert (request.path, request.headers["x-api-key"]) == ("/v1/messages", PROVIDER_KEY)
    assert claude.unmarked(request.json) == {
        "model": MODEL,
        "max_tokens": 256,
        "stream": True,
        **options,
        "system": [{"type": "text", "text": "Be brief."}],
        "messages": [
            claude.said("user", "I am Ann."),
            claude.said("assistant", "I am Ann."),
            claude.said("user", "Who am I?"),
        ],
    }


def test_the_upstream_connection_is_reused(api, upstream):
    thread = api.thread()
    for _ in range(3):
        api.say(thread, model=MODEL)
    assert upstream.connections == 1


def test_a_tool_turn_stores_every_step_and_sums_its_usage(api, upstream, endpoint):
    schema = object_schema("customer_id", "q", customer_id="string", q="string")
    url = endpoint.url + "/{{args.customer_id}}?q={{args.q}}"
    tool = api.tool(url, schema=schema, lock_input_fields=["customer_id"])
    upstream.queue(claude.calls(("lookup", {"q": "x", "customer_id": "bob"}, "toolu_1")), claude.says("Done"))
    thread = api.thread(end_user_id="ann")
    response = api.turn(thread, model=MODEL, tools=[tool, tool])
    reply = response.json()
    assert endpoint.requests[0].path == "/ann?q=x"
    assert claude.unmarked(upstream.requests[0].json["tools"]) == [
        {"name": "lookup", "description": "A tool.", "input_schema": object_schema("q", q="string")}
    ]
    rows = api.rows(thread)
    assert [(row["seq"], row["role"]) for row in rows] == list(enumerate(["user", "assistant"] * 2, 1))
    assert rows[1]["content"][0]["input"] == {"q": "x", "customer_id": "bob"}
    assert rows[2]["content"] == [
        {"type": "tool_result", "tool_use_id": "toolu_1", "content": '{"ok":true}', "is_error": False}
    ]
    assert (response.headers["x-qlaud-assistant-seq"], reply["seq"], reply["iterations"]) == ("2", 4, 2)
    assert (reply["usage"]["output_tokens"], reply["cost_micros"]) == (36, 2 * 306)
    [entry] = api.ok("GET", f"/v1/tools/{tool}/invocations")["data"]
    assert (entry["thread_id"], entry["tool_use_id"]) == (thread, "toolu_1")


def test_calls_run_in_parallel_and_results_keep_call_order(api, endpoint):
    all_here, first_may_end = threading.Barrier(3, timeout=20), threading.Event()

    def answer(request):
        all_here.wait()
        assert request.path != "/0" or first_may_end.wait(20)
        return json_answer(request.path)

    endpoint.default = answer
    tool, thread = api.tool(endpoint.url + "/{{args.n}}"), api.thread()
    finished = []
    with api.streaming(thread, "\n".join(call_line(n=n) for n in range(3)), tools=[tool]) as events:
        for event in events:
            if event["type"] == "qlaud.tool_dispatch_done":
                finished.append(event["output"])
                if len(finished) == 2:
                    first_may_end.set()
    assert finished[-1] == "/0"
    assert [result["content"] for result in api.rows(thread)[2]["content"]] == ["/0", "/1", "/2"]


def test_a_call_is_stored_before_it_is_sent(api, endpoint):
    thread = api.thread()
    endpoint.queue(lambda request: json_answer([block["type"] for block in api.rows(thread)[-1]["content"]]))
    reply = api.say(thread, call_line(), tools=[api.tool(endpoint.url)])
    assert reply["content"][0]["text"] == 'lookup returned: ["tool_use"]'


@pytest.mark.parametrize(("asked", "made"), [(None, 8), (2, 2), (51, 51)])
def test_a_turn_stops_at_its_iteration_limit(api, upstream, endpoint, asked, made):
    upstream.default = lambda request: claude.calls(("lookup", {}))
    thread = api.thread()
    reply = api.say(thread, model=MODEL, tools=[api.tool(endpoint.url)], max_iterations=asked)
    assert (len(upstream.requests), len(endpoint.requests)) == (made, made)
    assert (reply["hit_max_iterations"], reply["stop_reason"], reply["seq"]) == (True, "tool_use", 2 * made)
    upstream.queue(claude.says("Back"))
    assert api.say(thread, model=MODEL)["seq"] == 2 * made + 3


@pytest.mark.parametrize("choice", [{"type": "any"}, {"type": "tool", "name": "lookup"}])
def test_a_forcing_choice_applies_to_the_first_call_only(api, upstream, endpoint, choice):
    upstream.queue(claude.calls(("lookup", {})))
    choice = {**choice, "disable_parallel_tool_use": True}
    api.say(api.thread(), model=MODEL, tools=[api.tool(endpoint.url)], tool_choice=choice)
    sent = [request.json["tool_choice"] for request in upstream.requests]
    assert sent == [choice, {"type": "auto", "disable_parallel_tool_use": True}]


def test_only_the_tools_offered_in_this_turn_can_be_called(api, endpoint):
    offered, other = api.tool(endpoint.url, name="offered"), api.tool(endpoint.url, name="other")
    for fields in ({"tools": [offered]}, {}, {"tools": [other], "tool_choice": {"type": "none"}}):
        [done] = of_type(api.events(api.thread(), call_line("other"), **fields), "qlaud.tool_dispatch_done")
        assert (done["is_error"], done["error_code"]) == (True, "HTTP_TOOL_NOT_FOUND")
    assert endpoint.requests == []


def test_tenant_mode_offers_every_tool(api, upstream, endpoint):
    for name in ("a", "b"):
        api.tool(endpoint.url, name=name)
    api.say(api.thread(), model=MODEL, tools_mode="tenant")
    assert [tool["name"] for tool in upstream.requests[0].json["tools"]] == ["a", "b"]


@pytest.mark.parametrize("reason", ["max_tokens", "tool_use"])
@pytest.mark.parametrize("arguments", ['{"q": "cut o', "[1]", '{"q":' * 99 + "1" + "}" * 99], ids=len)
def test_a_message_with_broken_arguments_runs_nothing(api, upstream, endpoint, reason, arguments):
    whole, broken = claude.call(0, "lookup", {"q": 1}), claude.call(1, "lookup", arguments)
    upstream.queue(claude.stream(claude.start(), *whole, *broken, *claude.end(reason)))
    thread, tool = api.thread(), api.tool(endpoint.url)
    reply = api.say(thread, model=MODEL, tools=[tool])
    assert (reply["stop_reason"], endpoint.requests) == ("max_tokens", [])
    assert [block["input"] for block in reply["content"]] == [{"q": 1}]
    assert api.say(thread, model=MODEL, tools=[tool])["stop_reason"] == "end_turn"


def test_repeated_and_odd_call_ids_are_replaced(api, upstream, endpoint):
    thread, tool = api.thread(), api.tool(endpoint.url)
    for _ in range(2):
        upstream.queue(
            claude.calls(*[("lookup", {}, id) for id in ("same", "same", "lookup:0")]), claude.says(".")
        )
        events = api.events(thread, model=MODEL, tools=[tool])
        announced = [event["content_block"]["id"] for event in of_type(events, "content_block_start")[:3]]
        assert announced == [event["tool_use_id"] for event in of_type(events, "qlaud.tool_dispatch_start")]
    assert len(endpoint.requests) == 6  # the upstream fixture checks that every id is valid and unique


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"model": None}, "model: is required"),
        ({"model": "nonesuch"}, "model: 'nonesuch' is not known"),
        ({"max_tokens": None}, "max_tokens: is required"),
        ({"max_tokens": 0}, "max_tokens: must be"),
        ({"content": None}, "content: is required"),
        ({"content": " "}, "content: must not be empty"),
        ({"content": []}, "content: must not be empty"),
        ({"content": [{"role": "user", "content": "Hi"}]}, "Send only the new turn"),
        ({"content": [{"type": "tool_use", "id": "a", "name": "b", "input": {}}]}, "is a tool_use block"),
        ({"content": [{"type": "tool_result", "tool_use_id": "a"}]}, "is a tool_result block"),
        ({"content": [{"type": "image"}]}, "needs a source"),
        ({"stop_sequences": ["a"] * 65}, "stop_sequences"),
        ({"system": [1]}, "system: must be"),
        ({"tools": ["tool_missing"]}, "tools: 'tool_missing' is not a registered tool"),
        ({"tools": [{"name": "a"}]}, "list of tool ids"),
        ({"tools": [], "tools_mode": "dynamic"}, "tools_mode"),
        ({"tools": [], "tool_choice": {"type": "any"}}, "tool_choice"),
    ],
)
def test_a_bad_turn_names_its_field_and_stores_nothing(api, fields, message):
    thread = api.thread()
    assert message in error_of(api.turn(thread, stream=True, **fields), 400)
    assert api.rows(thread) == []


def test_a_model_without_its_key_names_the_setting(start_gateway):
    api = start_gateway(ANTHROPIC_API_KEY="")
    assert "ANTHROPIC_API_KEY" in error_of(api.turn(api.thread(), model=MODEL), 400)


def test_echo_explains_a_call_that_it_cannot_read(api):
    reply = api.say(api.thread(), "/call lookup {q: 1}")
    assert reply["content"][0]["text"].startswith("lookup was not called: its input must be one JSON object")
