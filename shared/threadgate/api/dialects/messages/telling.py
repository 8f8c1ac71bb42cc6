"""A whole turn as one message. Two in one stream would corrupt what the SDKs put together."""

from collections.abc import Collection, Iterable

from msgspec.structs import asdict

from threadgate.api.dialects.common.errors import anthropics
from threadgate.api.dialects.common.telling import Teller
from threadgate.api.readers import Wire
from threadgate.dispatch.model.draft import Draft
from threadgate.domain import jsonio
from threadgate.domain.events import PIECES, Done, Event, ModelEvent
from threadgate.domain.ids import new_id
from threadgate.domain.jsonio import JsonObject
from threadgate.net import sse

ERRORS = anthropics({"client_tools": "tools", "provider_tools": "tools", "content": "messages"})

_NULLABLE = dict.fromkeys(("stop_reason", "stop_sequence", "stop_details", "container"))
_NULLABLE_USAGE = dict.fromkeys(
    ("cache_creation", "inference_geo", "output_tokens_details", "server_tool_use", "service_tier")
)


class MessageTeller(Teller):
    ping = Wire.ping

    def __init__(self, model: str, client_tools: Collection[str], *, stream: bool) -> None:
        super().__init__(client_tools)
        self._model = model
        self._indexes: dict[int, int] = {}
        self._blocks = self._messages = 0
        self._usage: JsonObject = {}
        self._ending: JsonObject = {"delta": {}}
        self._draft = None if stream else Draft(set())
        """Puts together what a stream would have told."""
        self._calls: list[JsonObject] = []

    def feed(self, event: Event) -> list[JsonObject]:
        if isinstance(event, Done) and event.provider_uses:
            self._usage["server_tool_use"] = {
                "web_search_requests": 0,
                "web_fetch_requests": 0,
                **event.provider_uses,
            }
        told = super().feed(event)
        for each in told if self._draft and not self.error else ():
            assert self._draft is not None
            self._draft.feed(each)
        return told

    def frames(self, event: Event) -> Iterable[bytes]:
        return [piece for told in self.feed(event) for piece in Wire.frames(self, told)]

    def frame(self, chunk: JsonObject) -> bytes:
        return sse.encode(chunk)

    def on_model_event(self, event: ModelEvent) -> None:
        match event:
            case {"type": "message_start", "message": message}:
                self._indexes, self._messages = {}, self._messages + 1
                self._usage = {**_NULLABLE_USAGE, **asdict(self.usage), **(message.get("usage") or {})}
                if self._messages == 1:
                    own = {"type": "message", "role": "assistant", "content": [], "model": self._model}
                    own |= {"id": message.get("id") or new_id("msg")}
                    self.tell(
                        "message_start", message={**_NULLABLE, **message, **own, "usage": {**self._usage}}
                    )
            case {"type": "content_block_start", "index": index, "content_block": block}:
                if block["type"] != "tool_use":  # the caller's are told at the end, once they are checked
                    self._indexes[index], self._blocks = self._blocks, self._blocks + 1
                    self._out.append({**event, "index": self._indexes[index]})
            case {"type": "content_block_delta" | "content_block_stop", "index": index} if (
                index in self._indexes
            ):
                self._out.append({**event, "index": self._indexes[index]})
            case {"type": "message_delta", "delta": delta}:
                self._ending, self.stop_reason = event, delta["stop_reason"]
                self._usage |= {name: n for name, n in (event.get("usage") or {}).items() if n is not None}

    def on_end(self) -> None:
        if self.error is not None:
            self._out.append({**ERRORS(self.error)})
            return
        for index, call in enumerate(self.pending, self._blocks):
            id = self.sealed_ids.get(call.tool_use_id, call.tool_use_id)
            block = {
                "type": "tool_use",
                "id": id,
                "name": call.name,
                "input": {},
                "caller": {"type": "direct"},
            }
            self._calls.append({**block, "input": call.input})
            if self._draft is None:
                self.tell("content_block_start", index=index, content_block=block)
                delta = {"type": "input_json_delta", "partial_json": jsonio.dumps(call.input)}
                self.tell("content_block_delta", index=index, delta=delta)
                self.tell("content_block_stop", index=index)
        # The last message's details are not those of the whole.
        usage = (
            self._usage
            if self._messages == 1
            else {**_NULLABLE_USAGE, "server_tool_use": self._usage["server_tool_use"]}
        )
        end = {**_NULLABLE, **self._ending["delta"], "stop_reason": self.stop_reason}
        self._ending = {
            **self._ending,
            "type": "message_delta",
            "delta": end,
            "usage": {**usage, **asdict(self.usage)},
        }
        self._out += [self._ending, {"type": "message_stop"}]

    def whole(self) -> JsonObject:
        assert self._draft is not None
        more = {name: value for name, value in self._ending.items() if name not in ("type", "delta", PIECES)}
        content = [{"citations": None, **b} if b["type"] == "text" else b for b in self._draft.content()]
        return {**self._draft.message, **more, **self._ending["delta"], "content": [*content, *self._calls]}
