"""Items, as a stream tells them and as they are read from a thread's rows."""

from collections.abc import Iterator, Mapping
from itertools import count

from msgspec import Struct

from threadgate.api.dialects.common.history import NO_RESULT
from threadgate.api.dialects.common.media import link_to
from threadgate.api.dialects.common.stored import Stored
from threadgate.api.dialects.common.telling import Run, runs_of
from threadgate.api.dialects.responses.ids import ItemId, tag_of
from threadgate.dispatch.context.provenance import is_clients
from threadgate.domain import jsonio
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import blocks_of, text_of

SERVER = "threadgate"
"""The `server_label` of all of the gateway's tools."""
DELETED = "[This message was deleted.]"


class Items(Struct):
    """Those of one row."""

    thread_id: str
    seq: int

    def id(self, kind: str, tag: int | str) -> str:
        return str(ItemId(kind, self.thread_id, self.seq, tag if isinstance(tag, int) else tag_of(tag)))

    def words(self, number: int, run: Run, status: str = "completed") -> JsonObject:
        parts = [part_of(run)] if run.pieces else []
        if run.kind == "thinking":
            return {"type": "reasoning", "id": self.id("rs", number), "summary": parts}
        return {
            "type": "message",
            "id": self.id("msg", number),
            "role": "assistant",
            "status": status,
            "content": parts,
        }

    def function_call(
        self, call_id: str, name: str, arguments: JsonObject, sealed_ids: Mapping[str, str]
    ) -> JsonObject:
        namespace, _, name = name.rpartition(".")  # which no function's own name has
        return {
            **self._call("function_call", "fc", call_id, name, arguments),
            **({"namespace": namespace} if namespace else {}),
            "call_id": sealed_ids.get(call_id, call_id),
            "status": "completed",
        }

    def approval(self, call_id: str, name: str, arguments: JsonObject) -> JsonObject:
        return {
            **self._call("mcp_approval_request", "mcpr", call_id, name, arguments),
            "server_label": SERVER,
        }

    def served(self, call_id: str, name: str, arguments: JsonObject) -> JsonObject:
        call = self._call("mcp_call", "mcp", call_id, name, arguments)
        return {**call, "server_label": SERVER, "status": "in_progress", "output": None, "error": None}

    def _call(self, kind: str, prefix: str, call_id: str, name: str, arguments: JsonObject) -> JsonObject:
        return {
            "type": kind,
            "id": self.id(prefix, call_id),
            "name": name,
            "arguments": jsonio.dumps(arguments),
        }


def part_of(run: Run) -> JsonObject:
    if run.kind == "thinking":
        return {"type": "summary_text", "text": run.text}
    cited = [{"type": "url_citation", **source} for source in run.sources]
    return {"type": "output_text", "text": run.text, "annotations": cited, "logprobs": []}


def finished(served: JsonObject, output: str, *, is_error: bool) -> JsonObject:
    if is_error:
        error = {"type": "mcp_tool_execution_error", "content": [{"type": "text", "text": output}]}
        return {**served, "status": "failed", "error": error}
    return {**served, "status": "completed", "output": output}


def words_of(stored: Stored, thread_id: str) -> list[JsonObject]:
    status, items = "incomplete" if stored.row.incomplete else "completed", Items(thread_id, stored.row.seq)
    numbers = {"text": count(), "thinking": count()}
    return [items.words(next(numbers[run.kind]), run, status) for run in runs_of(stored.row)]


def served_in(stored: Stored, thread_id: str) -> dict[str, JsonObject]:
    """The calls of the gateway's tools that have ended, by their ids."""
    items = Items(thread_id, stored.row.seq)
    return {
        call["id"]: finished(
            items.served(call["id"], call["name"], call["input"]),
            text_of(result["content"]),
            is_error=result["is_error"],
        )
        for call in stored.row.tool_calls
        if not is_clients(call) and (result := stored.results.get(call["id"]))
    }


def items_of(stored: Stored, thread_id: str) -> Iterator[JsonObject]:
    row, items = stored.row, Items(thread_id, stored.row.seq)
    if row.kind == "input":
        if row.content != DELETED:
            yield {
                "type": "message",
                "id": items.id("msg", 0),
                "role": "user",
                "status": "completed",
                "content": _given(row.blocks),
            }
        return
    yield from (*words_of(stored, thread_id), *served_in(stored, thread_id).values())
    yield from (items.approval(call["tool_use_id"], call["name"], call["input"]) for call in stored.waiting)
    calls = [*filter(is_clients, row.tool_calls)]
    yield from (items.function_call(call["id"], call["name"], call["input"], {}) for call in calls)
    for call in calls:
        if (result := stored.results.get(call["id"])) and result["content"] != NO_RESULT:
            blocks = blocks_of(result["content"])
            output = text_of(blocks) if all(block["type"] == "text" for block in blocks) else _given(blocks)
            yield {
                "type": "function_call_output",
                "id": items.id("fco", call["id"]),
                "call_id": call["id"],
                "status": "completed",
                "output": output,
            }


def _given(blocks: list[JsonObject]) -> list[JsonObject]:
    parts: list[JsonObject] = []
    for block in blocks:
        if block["type"] == "text":
            parts.append({"type": "input_text", "text": block["text"]})
        elif (link := link_to(block)) and block["type"] == "image":
            parts.append({"type": "input_image", "image_url": link[1], "detail": "auto"})
        elif link:
            field = "file_data" if link[1].startswith("data:") else "file_url"
            parts.append({"type": "input_file", field: link[1], "filename": block.get("title") or "file"})
    return parts
