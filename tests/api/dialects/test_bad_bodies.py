"""Every value of an ordinary body, in turn, is left out or given another type. No route may answer 500."""

import copy

import pytest

from tests.support.sdks import AGENT, FUNCTION, WEATHER, user

IMAGE = "data:image/png;base64,AAAA"
CALL = {"name": "weather", "arguments": "{}"}
SCHEMA = {"type": "json_schema", "name": "s", "schema": WEATHER}
ITEMS = [
    {"role": "developer", "content": [{"type": "input_text", "text": "Be brief"}]},
    user(
        [
            {"type": "input_image", "image_url": IMAGE},
            {"type": "input_file", "file_data": "AAAA", "filename": "a.txt"},
        ]
    ),
    {"type": "reasoning", "id": "rs_1", "summary": []},
    {"type": "mcp_call", "id": "m", "output": "x", **CALL},
    {"type": "function_call", "call_id": "c", **CALL},
    {"type": "function_call_output", "call_id": "c", "output": "x"},
]
BODIES = {
    "/v1/messages": {
        "model": AGENT,
        "max_tokens": 9,
        "system": [{"type": "text", "text": "Be brief"}],
        "metadata": {"user_id": "a"},
        "tool_choice": {"type": "auto"},
        "tools": [
            {"name": "weather", "input_schema": WEATHER},
            {"type": "web_search_20250305", "name": "web_search"},
        ],
        "messages": [
            user([{"type": "image", "source": {"type": "url", "url": "https://a.test/a.png"}}]),
            {"role": "system", "content": [{"type": "text", "text": "More"}]},
            {
                "role": "assistant",
                "content": [
                    {"type": "text", "text": "x"},
                    {"type": "tool_use", "id": "c", "name": "weather", "input": {}},
                ],
            },
            user([{"type": "tool_result", "tool_use_id": "c", "content": [{"type": "text", "text": "x"}]}]),
        ],
    },
    "/v1/chat/completions": {
        "model": AGENT,
        "tools": [{"type": "function", "function": FUNCTION}],
        "tool_choice": {
            "type": "allowed_tools",
            "allowed_tools": {
                "mode": "auto",
                "tools": [{"type": "function", "function": {"name": "weather"}}],
            },
        },
        "response_format": {"type": "json_schema", "json_schema": SCHEMA},
        "web_search_options": {"user_location": {"approximate": {"city": "Oslo"}}},
        "stop": ["x"],
        "messages": [
            user(
                [
                    {"type": "image_url", "image_url": {"url": IMAGE}},
                    {"type": "file", "file": {"file_data": "AAAA"}},
                ]
            ),
            {"role": "assistant", "tool_calls": [{"id": "c", "function": CALL}]},
            {"role": "tool", "tool_call_id": "c", "content": "x"},
        ],
    },
    "/v1/responses": {
        "model": AGENT,
        "input": ITEMS,
        "tools": [{"type": "function", **FUNCTION}],
        "tool_choice": {"type": "function", "name": "weather"},
        "text": {"format": SCHEMA},
        "conversation": None,
        "previous_response_id": None,
    },
    "/v1/conversations": {"items": ITEMS, "metadata": {"a": "b"}},
    "/v1/ui/chat/support": {
        "id": "c",
        "messageId": "2",
        "messages": [
            {
                "id": "1",
                "role": "assistant",
                "parts": [{"toolCallId": "c", "state": "output-available", "output": 1}],
            },
            {
                "id": "2",
                "role": "user",
                "parts": [
                    {"type": "text", "text": "x"},
                    {"type": "file", "url": IMAGE, "mediaType": "image/png"},
                ],
            },
        ],
    },
    "/v1/mcp/support": {
        "jsonrpc": "2.0",
        "id": 1,
        "method": "tools/call",
        "params": {"name": "lookup", "arguments": {}},
    },
    "/v1/tools/execute": {"calls": [{"tool": "lookup", "args": {}}], "end_user_id": "a"},
}
WRONG = (None, "", 7, ["x"], {"type": ["x"]})


def changed(value):
    keys = value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ()
    for key in keys:
        for other in (*WRONG, *changed(value[key])):
            body = copy.copy(value)
            body[key] = other
            yield body


@pytest.mark.parametrize("path", BODIES)
def test_a_wrong_value_is_never_a_500(api, shop, path):
    assert api.post(path, json=BODIES[path]).status_code == 200
    assert [body for body in changed(BODIES[path]) if api.post(path, json=body).status_code >= 500] == []
