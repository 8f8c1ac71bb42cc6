"""A thread's rows as UI messages. All that answers one input is one assistant message."""

from collections.abc import Iterator

from threadgate.api.dialects.common.media import link_to
from threadgate.api.dialects.common.stored import Stored
from threadgate.api.dialects.common.telling import runs_of
from threadgate.dispatch.calls.batch import DENIED
from threadgate.dispatch.context.provenance import is_clients
from threadgate.domain import jsonio
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import Row, text_of

PART = {"text": "text", "thinking": "reasoning"}


def input_id(seq: int, label: str | None) -> str:
    return label or f"row-{seq}"


def answer_id(input_seq: int) -> str:
    return f"answer-{input_seq}"


def why_it_waits(approval: JsonObject) -> JsonObject:
    why = {name: approval[name] for name in ("approver", "untrusted_source") if approval.get(name)}
    return {"threadgate": why} if why else {}


def user_message(row: Row) -> JsonObject:
    parts: list[JsonObject] = []
    for block in row.blocks:
        if block["type"] == "text":
            parts.append({"type": "text", "text": block["text"]})
        elif link := link_to(block):
            name = {"filename": block["title"]} if block.get("title") else {}
            parts.append({"type": "file", "mediaType": link[0], "url": link[1], **name})
    return {"id": input_id(row.seq, row.label), "role": "user", "parts": parts}


def parts_of(stored: Stored) -> Iterator[JsonObject]:
    """Of one reply."""
    yield {"type": "step-start"}
    for run in runs_of(stored.row):
        yield {"type": PART[run.kind], "text": run.text, "state": "done"}
        yield from ({"type": "source-url", **source_of(source)} for source in run.sources)
    waiting = {call["tool_use_id"]: call for call in stored.waiting}
    for call in stored.row.tool_calls:
        id, result = call["id"], stored.results.get(call["id"])
        if waiting and result is None and is_clients(call):
            continue  # it is told once the approvals are decided
        part = {"type": "dynamic-tool", "toolName": call["name"], "providerExecuted": True}
        part = {
            **({"type": f"tool-{call['name']}"} if is_clients(call) else part),
            "toolCallId": id,
            "input": call["input"],
        }
        if id in waiting:
            why = {"callProviderMetadata": why} if (why := why_it_waits(waiting[id])) else {}
            yield {
                **part,
                **why,
                "input": waiting[id]["input"],
                "state": "approval-requested",
                "approval": {"id": id},
            }
        elif result is None:
            yield {**part, "state": "input-available"}
        elif (text := text_of(result["content"])) == DENIED.llm_message and result["is_error"]:
            yield {**part, "state": "output-denied", "approval": {"id": id, "approved": False}}
        elif result["is_error"]:
            yield {**part, "state": "output-error", "errorText": text}
        else:
            yield {**part, "state": "output-available", "output": _parsed(text)}


def source_of(source: JsonObject) -> JsonObject:
    return {"sourceId": source["url"], "url": source["url"], "title": source["title"]}


def _parsed(text: str) -> object:
    """A row has a result as the model read it, and a stream as the tool gave it."""
    try:
        return jsonio.loads_untrusted(text)
    except ValueError:
        return text
