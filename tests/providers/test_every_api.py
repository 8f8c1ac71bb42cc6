"""Each API over each upstream shape: the model thinks before the gateway's tool, and before the caller's."""

import json
from base64 import b64encode

import pytest

from tests.support.providers import claude, converse, vendors
from tests.support.sdks import AGENT, FUNCTION, WEATHER, anthropic_of, openai_of, user

CITY = '{"city": "Oslo"}'
SHAPES = {
    claude.MODEL: lambda name, mark: claude.stream(
        claude.start(), *claude.thinking(0, "Hm", mark), *claude.call(1, name, CITY), *claude.end("tool_use")
    ),
    "openrouter/google/gemini-3.5-flash": lambda name, mark: vendors.chat(
        vendors.delta(
            reasoning="Hm", reasoning_details=[{"type": "reasoning.encrypted", "data": mark, "index": 0}]
        ),
        vendors.call(name, CITY, index=0, id=f"call_{name}"),
        reason="tool_calls",
    ),
    vendors.RESPONSES: lambda name, mark: vendors.responses(
        *vendors.reasoning(0, mark, "Hm"), *vendors.function_call(1, name, CITY, f"call_{name}")
    ),
    vendors.GEMINI: lambda name, mark: vendors.gemini(
        {"text": "Hm", "thought": True},
        {"functionCall": {"name": name, "args": json.loads(CITY)}, "thoughtSignature": mark},
    ),
    "bedrock/eu.amazon.nova-2-lite-v1:0": lambda name, mark: converse.stream(
        *converse.reasoning(0, {"text": "Hm"}, {"signature": mark}),
        *converse.call(1, name, CITY, id=f"tooluse_{name}"),
        *converse.ending("tool_use"),
    ),
}


def by_messages(api):
    asked = {"model": AGENT, "max_tokens": 999, "tools": [{"name": "weather", "input_schema": WEATHER}]}
    with anthropic_of(api).messages.stream(**asked, messages=[user("Go")]) as stream:
        first = stream.get_final_message()
    result = {"type": "tool_result", "tool_use_id": first.content[-1].id, "content": "sunny"}
    history = [user("Go"), {"role": "assistant", "content": first.content}, user([result])]
    return first.content[0].thinking, anthropic_of(api).messages.create(**asked, messages=history).content[
        0
    ].text


def by_chat(api):
    asked, create = (
        {"model": AGENT, "tools": [{"type": "function", "function": FUNCTION}]},
        openai_of(api).chat.completions.create,
    )
    first = create(**asked, messages=[user("Go")]).choices[0].message
    calls = [call.model_dump() for call in first.tool_calls]  # all that some clients keep
    history = [
        user("Go"),
        {"role": "assistant", "tool_calls": calls},
        {"role": "tool", "tool_call_id": calls[0]["id"], "content": "sunny"},
    ]
    return first.reasoning_content[:2], create(**asked, messages=history).choices[0].message.content


def by_responses(api, *, store=True, linked=False):
    asked = {"model": AGENT, "tools": [{"type": "function", **FUNCTION}], "store": store}
    with openai_of(api).responses.stream(**asked, input="Go") as stream:
        first = stream.get_final_response()
    result = {"type": "function_call_output", "call_id": first.output[-1].call_id, "output": "sunny"}
    more = (
        {"previous_response_id": first.id, "input": [result]}
        if linked
        else {"input": [user("Go"), *first.output, result]}
    )
    return first.output[0].summary[0].text, openai_of(api).responses.create(**asked, **more).output_text


def by_ui(api):
    def post(message):
        lines = api.post("/v1/ui/chat/support", json={"id": "c", "messages": [message]}).text.splitlines()
        return {chunk["type"]: chunk for chunk in (json.loads(line[6:]) for line in lines if "{" in line)}

    first = post({"id": "1", "role": "user", "parts": [{"type": "text", "text": "Go"}]})
    part = {
        "toolCallId": first["tool-input-available"]["toolCallId"],
        "state": "output-available",
        "output": "sunny",
    }
    return first["reasoning-delta"]["delta"], post({"id": "2", "role": "assistant", "parts": [part]})[
        "text-delta"
    ]["delta"]


APIS = {
    "messages": by_messages,
    "chat": by_chat,
    "responses": by_responses,
    "linked": lambda api: by_responses(api, linked=True),
    "unstored": lambda api: by_responses(api, store=False),
    "ui": by_ui,
}


@pytest.mark.parametrize("steps", [["lookup", "weather"], ["weather"]], ids=["both", "own"])
@pytest.mark.parametrize("model", SHAPES)
def test_results_and_signatures_survive_the_callers_tool_loop(hub, vendor, endpoint, tool, model, steps):
    hub.agent(model=model, tools=["lookup"], client_tools=[{"name": "weather", "input_schema": WEATHER}])
    marks = [b64encode(f"signed-{name}".encode()).decode() for name in steps]
    for name, run in APIS.items():
        vendor.queue(*map(SHAPES[model], steps, marks))
        endpoint.requests.clear()
        assert (name, *run(hub)) == (name, "Hm", "OK")
        sent = vendor.requests[-1].body.decode()
        assert [sent.count(word) for word in (*marks, "sunny")] == [1] * (len(steps) + 1), name
        assert "__tg_" not in sent and len(endpoint.requests) == len(steps) - 1
