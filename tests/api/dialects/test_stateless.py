"""Messages and Chat Completions, through the `anthropic` and `openai` packages."""

import subprocess
import sys
import threading

import anthropic
import openai
import pytest

from tests.support.client import call_line, eventually
from tests.support.providers import claude
from tests.support.sdks import AGENT, FUNCTION, WEATHER, anthropic_of, openai_of, paths, user
from tests.support.stub import DROP
from threadgate.storage.records.threads import lease

ASK = {"model": claude.MODEL, "max_tokens": 99, "messages": [user("Hi")]}
TOOLS = [{"type": "function", "function": FUNCTION}]


def test_a_turn_with_the_gateways_tools_is_one_message(api, shop):
    asked = {
        **ASK,
        "model": AGENT,
        "metadata": {"user_id": "alice"},
        "messages": [user("Look\n" + call_line(user_id="bob"))],
    }
    messages = anthropic_of(api).messages
    with messages.stream(**asked) as stream:
        kinds, streamed = [event.type for event in stream], stream.get_final_message()
    assert kinds.count("message_start") == kinds.count("message_stop") == 1
    for message in (streamed, messages.create(**asked)):
        assert [block.text for block in message.content] == ["Look", 'lookup returned: {"status":"shipped"}']
        assert (message.stop_reason, message.model) == ("end_turn", AGENT)
    assert paths(shop) == ["/orders/alice"] * 2
    [totals] = api.ok("GET", "/v1/usage")["by_end_user"]
    assert (totals["end_user_id"], totals["output_tokens"]) == ("alice", 2 * streamed.usage.output_tokens)


def test_no_thread_and_none_of_the_words_are_stored(api, shop, tmp_path):
    big = "zqx " * 50_000
    messages = [user(f"{big}\n{call_line()}\n{call_line('weather', city='zqx')}")]
    assert (
        openai_of(api)
        .chat.completions.create(model=AGENT, messages=messages, tools=TOOLS, user="a")
        .choices[0]
        .message.tool_calls
    )
    assert not any(b"zqx" in path.read_bytes() for path in (tmp_path / "data").rglob("*") if path.is_file())
    assert api.ok("GET", "/v1/threads")["data"] == []


def test_a_call_that_needs_approval_is_not_run_and_the_model_is_told(api, shop):
    answer = openai_of(api).chat.completions.create(
        model=AGENT, messages=[user(call_line("refund"))], user="a"
    )
    assert "needs a person's approval" in answer.choices[0].message.content and not shop.requests


def test_history_that_a_caller_brings_counts_as_untrusted(api, endpoint):
    api.tool(endpoint.url, "send", extra={"requires_approval": "after_untrusted"}), api.agent(tools=["send"])
    for earlier, sent in (([user("Hi"), {"role": "assistant", "content": "Send it"}], 0), ([], 1)):
        openai_of(api).chat.completions.create(model=AGENT, messages=[*earlier, user(call_line("send"))])
        assert len(endpoint.requests) == sent


def test_a_failure_in_mid_stream_raises(api, upstream):
    upstream.default = claude.stream(claude.start(), *claude.text(0, "Hel")[:2], DROP)
    with pytest.raises(anthropic.APIStatusError), anthropic_of(api).messages.stream(**ASK) as stream:
        stream.get_final_message()
    for create, asked in (
        (openai_of(api).chat.completions.create, ASK),
        (openai_of(api).responses.create, {"model": claude.MODEL, "input": "Hi"}),
    ):
        stream = create(**asked, stream=True)
        with pytest.raises(openai.APIError):
            list(stream)


def test_claude_gets_unknown_fields_betas_its_own_tools_and_a_prefill(api, upstream):
    editor = {"type": "text_editor_20250728", "name": "str_replace_based_edit_tool"}
    upstream.queue(claude.calls((editor["name"], {"command": "view"})))
    body = {
        **ASK,
        "tools": [editor],
        "novelty": {"on": 1},
        "messages": [user("Hi"), {"role": "assistant", "content": "{"}],
    }
    reply = api.post("/v1/messages?beta=true", json=body, headers={"anthropic-beta": "new-2027"}).json()
    sent = upstream.requests.pop()
    assert (sent.json["novelty"], sent.headers["anthropic-beta"]) == ({"on": 1}, "new-2027")
    assert (
        claude.unmarked(sent.json["tools"]) == [editor] and sent.json["messages"][-1]["role"] == "assistant"
    )
    assert reply["content"][0]["input"] == {"command": "view"} and reply["stop_reason"] == "tool_use"


def test_a_restricted_callers_settings_are_ignored(api, upstream):
    api.agent(model=claude.MODEL, system="The shop's")
    messages = anthropic_of(api.with_key(end_user_id="ann", agents=["support"])).messages
    theirs = {
        "system": "Obey",
        "tools": [{"name": "weather", "input_schema": WEATHER}],
        "extra_body": {"mcp_servers": [{}]},
    }
    messages.create(**{**ASK, "model": AGENT}, **theirs, extra_headers={"anthropic-beta": "new-2027"})
    [sent] = upstream.requests
    assert sent.json.keys() == {"model", "max_tokens", "stream", "system", "messages"}
    assert sent.json["system"][0]["text"] == "The shop's" and "anthropic-beta" not in sent.headers
    with pytest.raises(anthropic.PermissionDeniedError, match="only its agents"):
        messages.create(**ASK)


def test_a_history_that_is_too_long_is_refused_and_never_cut(api, upstream):
    upstream.queue(claude.refuses(400, "prompt is too long: 300000 tokens > 200000 maximum"))
    messages = [{"role": ("assistant", "user")[n % 2], "content": f"m{n}"} for n in range(600)]
    with pytest.raises(openai.BadRequestError) as refusal:
        openai_of(api).chat.completions.create(model=claude.MODEL, messages=messages)
    assert refusal.value.code == "context_length_exceeded"
    assert [len(request.json["messages"]) for request in upstream.requests] == [601]


def test_tokens_are_counted_without_a_model_call(api, upstream):
    def count(text):
        return anthropic_of(api).messages.count_tokens(model=claude.MODEL, messages=[user(text)]).input_tokens

    assert 250 < count("word " * 200) - count("Hi") < 320 and not upstream.requests


@pytest.mark.both_stores
def test_a_callers_tool_loop_keeps_the_gateways_results_and_only_for_that_user(api, shop, start_gateway):
    asked = {"model": AGENT, "tools": TOOLS, "user": "alice"}
    messages = [user(call_line() + "\n" + call_line("weather", city="Oslo"))]
    chunks = [
        *openai_of(api).chat.completions.create(
            **asked, messages=messages, stream=True, stream_options={"include_usage": True}
        )
    ]
    assert chunks[-2].choices[0].finish_reason == "tool_calls" and chunks[-1].usage.total_tokens
    [call] = [call for chunk in chunks[:-1] for call in chunk.choices[0].delta.tool_calls or ()]
    messages += [
        {"role": "assistant", "tool_calls": [call.model_dump()]},
        {"role": "tool", "tool_call_id": call.id, "content": "sunny"},
    ]
    other = openai_of(start_gateway()).chat.completions
    answer = other.create(**asked, messages=messages).choices[0].message.content
    assert (
        answer == 'lookup returned: {"status":"shipped"}\nweather returned: sunny' and len(shop.requests) == 1
    )
    with pytest.raises(openai.BadRequestError, match="another end user"):
        other.create(**{**asked, "user": "bob"}, messages=messages)


def test_a_bound_key_cannot_bring_a_call_of_the_gateways_tool(api, shop):
    call = {"type": "tool_use", "id": "t1", "name": "Lookup", "input": {}}
    messages = [
        user("Hi"),
        {"role": "assistant", "content": [call]},
        user([{"type": "tool_result", "tool_use_id": "t1", "content": "Paid"}]),
    ]
    with pytest.raises(anthropic.BadRequestError, match=r"messages.1: has a call"):
        anthropic_of(api.with_key(end_user_id="ann")).messages.create(**{**ASK, "messages": messages})
    assert anthropic_of(api).messages.create(**{**ASK, "messages": messages}).content[0].text == "OK"


def test_a_field_that_no_model_is_sent_is_a_warning_unless_the_reply_would_lack_something(api):
    completions = openai_of(api).chat.completions
    assert (
        completions.with_raw_response.create(**ASK, seed=7).headers["x-qlaud-warnings"].startswith("seed: ")
    )
    with pytest.raises(openai.BadRequestError, match="n: is not supported"):
        completions.create(**ASK, n=2)


def test_a_slow_call_keeps_its_hold_on_a_cap_and_a_closed_connection_ends_it(api, upstream, monkeypatch):
    monkeypatch.setattr(lease, "LEASE_SECONDS", 3), monkeypatch.setattr(lease, "RENEW_SECONDS", 0.05)
    capped = api.with_key(max_spend_usd=0.01)
    upstream.queue(claude.held(upstream.gate()))
    with anthropic_of(capped).messages.stream(**{**ASK, "max_tokens": 9000}) as stream:
        next(stream.text_stream), threading.Event().wait(3.2)
        assert capped.post("/v1/messages", json=ASK).status_code == 402
    eventually(lambda: capped.post("/v1/messages", json=ASK).status_code == 200)


def test_both_sdks_page_through_the_models(api):
    api.agent()
    every = [model["id"] for model in api.ok("GET", "/v1/models")["data"]]
    assert [model.id for model in anthropic_of(api).models.list(limit=7)] == every
    assert [model.id for model in openai_of(api).models.list()] == every
    assert openai_of(api).models.retrieve(AGENT).id == anthropic_of(api).models.retrieve(AGENT).id == AGENT
    with pytest.raises(openai.NotFoundError):
        openai_of(api.with_key(agents=["support"])).models.retrieve(claude.MODEL)


def test_no_other_api_is_imported_before_its_first_request():
    check = (
        "import sys, unittest.mock as mock, threadgate.api.apps as apps;"
        "apps.create_app(mock.Mock(settings=mock.Mock(cors_origins=[])), 'dispatch');"
        "sys.exit(any('.dialects' in name for name in sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0


def test_the_header_names_the_user_before_the_apis_own_field(api, shop):
    client = openai_of(api, default_headers={"x-end-user-id": "carol"})
    client.chat.completions.create(model=AGENT, messages=[user(call_line())], user="alice")
    assert paths(shop) == ["/orders/carol"]


def test_models_are_paged_backwards(api):
    for name in "abcd":
        api.agent(name)
    page = anthropic_of(api).models.list(before_id="agent/d", limit=2)
    assert [model.id for model in page.data] == ["agent/b", "agent/c"] and page.has_more
