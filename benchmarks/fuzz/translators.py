"""A provider's events through its reader and the draft, and the stored reply into the next request."""

import json
import re
from functools import partial

from benchmarks.fuzz.samples import SAMPLES
from tests.support.providers import claude
from threadgate.api.readers import Wire
from threadgate.dispatch.model.draft import Draft
from threadgate.domain import jsonio
from threadgate.domain.errors import UpstreamError
from threadgate.domain.messages import PRIVATE, Prompt, Row, Usage, tool_result
from threadgate.net import sse
from threadgate.providers import adapter
from threadgate.providers.catalog.target import Target
from threadgate.providers.catalog.vendors import PROVIDERS
from threadgate.providers.hosts.upstream import DONE, parse_event
from threadgate.providers.shapes.incoming.runs import in_runs
from threadgate.providers.shapes.outgoing.conversation import Conversation
from threadgate.providers.shapes.table import SHAPES

TARGETS = [
    Target(PROVIDERS[name], "model", shape)
    for shape, names in {
        "messages": ["anthropic"],
        "chat": ["deepseek", "openrouter", "gemini"],
        "responses": ["openai"],
        "gemini": ["google"],
    }.items()
    for name in names
]
TOOLS = [{"name": "shop/find", "description": "Finds.", "input_schema": {"type": "object"}}]
QUESTION = Row(1, "input", "Hi")
WORDS = [
    "",
    " ",
    "{",
    "}",
    '"a":',
    "1",
    "null",
    "<think>",
    "</think>",
    "END",
    "EN",
    "é",
    "$.a",
    "[0]",
    "toolu_1",
]
WORDS += ["text", "thinking", "tool_use", "tool_result", "redacted_thinking", "error", "qlaud.done", PRIVATE]
WORDS += ["input", "partial_json", "id", "name", "type", "signature", "data", "content", "citations", "usage"]


def check(choices):
    target = choices.pick([*TARGETS, TARGETS[0], TARGETS[0]])
    chunks = [jsonio.dump_bytes(chunk) for chunk in _stream(choices, SAMPLES[target.shape])]
    chunks = [b"[DONE]" if chunk == jsonio.dump_bytes(DONE) else chunk for chunk in chunks]
    stops = choices.pick([[], ["END"]])
    draft, relayed = _read(target, stops, [chunks])
    _, singly = _read(target, stops, [[chunk] for chunk in chunks])
    assert _without_ids(relayed) == _without_ids(singly), "how events are batched changes nothing"
    if not draft.message:
        assert not relayed
        return
    content = draft.content()
    assert jsonio.loads(jsonio.dump_bytes(content)) == content
    assert isinstance(draft.message["id"], str)
    assert all(type(count) is int and 0 <= count < 2**40 for count in _counts(draft.usage)), (
        "a charge must fit the store"
    )
    reply = Row(2, "reply", content, model=target.slug)
    _assert_relayed(relayed, reply, draft.finished)
    _assert_calls(reply, draft)
    for following in (target, choices.pick(TARGETS)):
        _assert_next_request(reply, following)


def _counts(usage):
    return [getattr(Usage.read(usage), name) for name in Usage.__match_args__]


def _stream(choices, samples):
    """A good stream, with events left out, repeated, moved or changed at any depth."""
    events = _copy(samples)
    for _ in range(1 + choices.below(8)):
        if not choices.left:
            break
        at, other = choices.below(len(events)), _copy(choices.pick(samples))
        match choices.below(5):
            case 0 if len(events) > 1:
                del events[at]
            case 1:
                events.insert(at, other)
            case _:
                _change(choices, events[at], other)
    return events


def _change(choices, event, other):
    holder = choices.pick(list(_containers(event)))
    graft = _copy(choices.pick(list(_containers(other))))
    value = graft if choices.below(5) == 0 else _copy(choices.value(WORDS))
    if isinstance(holder, list):
        holder.insert(choices.below(len(holder) + 1), value)
    elif holder and (how := choices.below(5)):
        key = choices.pick(list(holder))
        holder.pop(key) if how == 1 else holder.update({key: value})
    else:
        holder[choices.pick(WORDS)] = value


def _copy(value):
    return json.loads(json.dumps(value))


def _containers(value):
    if isinstance(value, dict | list):
        yield value
        for item in value.values() if isinstance(value, dict) else value:
            yield from _containers(item)


def _without_ids(events):
    return re.sub(r"(msg|toolu)_[0-9a-f]{32}", "", json.dumps(events))


def _read(target, stops, batches):
    """What the adapter and the turn do with a stream. Only an UpstreamError may come of a bad one."""
    prompt = Prompt(100, [QUESTION], tools=TOOLS, options={"stop_sequences": stops})
    conversation, draft, relayed = Conversation(prompt, target), Draft({"toolu_1"}), []
    try:
        for event in _translated(SHAPES[target.shape].reader(conversation), batches):
            if draft.message or (event.get("type") == "message_start" and type(event.get("message")) is dict):
                fed = draft.feed(adapter.for_the_turn(event, conversation))
                frames = b"".join(frame for each in fed for frame in Wire().frames(each))
                relayed += map(json.loads, sse.Decoder().feed(frames))
            elif event.get("type") != "ping":
                break
    except UpstreamError:
        pass
    return draft, relayed


def _translated(reader, batches):
    try:
        for batch in batches:
            yield from in_runs(reader, batch, partial(parse_event, "provider"))
            if reader.ended:
                break
        yield from reader.close()
    except (LookupError, TypeError, AttributeError, ValueError):
        raise UpstreamError("malformed") from None


def _assert_relayed(events, reply, finished):
    """A client that puts the events together has the text and the calls that were stored."""
    kinds = [event["type"] for event in events]
    assert kinds[0] == "message_start" and kinds.count("message_start") == 1
    assert (kinds[-1] == "message_stop") == finished
    assert not any(kind == "error" or "." in kind for kind in kinds)
    blocks, arguments = {}, {}
    for event in events:
        if event["type"].startswith("content_block_") and event["type"][14:] in ("start", "delta", "stop"):
            assert type(event["index"]) is int
        if event["type"] == "content_block_start":
            assert PRIVATE not in event["content_block"]
            blocks[event["index"]], arguments[event["index"]] = event["content_block"], ""
        elif event["type"] == "content_block_delta":
            block, delta = blocks[event["index"]], event["delta"]
            if delta["type"] == "text_delta":
                assert block["type"] == "text"
                block["text"] += delta["text"]
            elif delta["type"] == "input_json_delta":
                arguments[event["index"]] += delta["partial_json"] or ""
    texts = [
        [b["text"] for b in each if b["type"] == "text" and b["text"]]
        for each in (blocks.values(), reply.blocks)
    ]
    assert texts[0] == texts[1]
    shown = {b["id"]: arguments[index] for index, b in blocks.items() if b["type"] == "tool_use"}
    for call in reply.tool_calls:
        assert call["input"] == (json.loads(shown[call["id"]].strip() or "{}") or {})


def _assert_calls(reply, draft):
    ids = [call["id"] for call in reply.tool_calls]
    assert len({*ids, "toolu_1"}) == len(ids) + 1 and all(re.fullmatch(r"[\w-]+", id, re.A) for id in ids)
    assert all(type(call["input"]) is dict and type(call["name"]) is str for call in reply.tool_calls)
    assert draft.finished or not ids
    assert not draft.finished or isinstance(draft.message["stop_reason"], str)


def _assert_next_request(reply, target):
    """Whatever was stored, the thread goes on, with this model or another."""
    results = [tool_result(call["id"], "ok", is_error=False) for call in reply.tool_calls]
    rows = [QUESTION, reply, *([Row(3, "results", results)] if results else []), Row(4, "input", "More")]
    body = SHAPES[target.shape].body(Conversation(Prompt(100, rows, tools=TOOLS), target))
    jsonio.dump_bytes(body)
    if target.shape == "messages":
        claude.assert_valid(body)
        for block in (block for message in body["messages"] for block in message["content"]):
            fields = {"thinking": {"thinking", "signature"}, "redacted_thinking": {"data"}}.get(block["type"])
            assert not fields or all(type(block.get(name)) is str for name in fields)
