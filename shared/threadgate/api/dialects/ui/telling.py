"""A turn as UI message chunks. It keeps to those that versions 6 and 7 both take."""

from collections.abc import Collection, Sequence

from threadgate.api.dialects.common.telling import DONE, Run, Teller
from threadgate.api.dialects.ui.messages import PART, answer_id, source_of, why_it_waits
from threadgate.api.readers import STREAM_HEADERS
from threadgate.dispatch.calls.batch import DENIED
from threadgate.domain import jsonio
from threadgate.domain.events import ToolFinished, ToolStarted, plain
from threadgate.domain.jsonio import JsonObject

_SERVED = {"providerExecuted": True, "dynamic": True}
_FINISH = {"tool_use": "tool-calls", "max_tokens": "length", "refusal": "content-filter"}


class ChunkTeller(Teller):
    headers = {**STREAM_HEADERS, "x-vercel-ai-ui-message-stream": "v1"}  # noqa: RUF012
    last_frame = DONE

    def __init__(
        self, client_tools: Collection[str], message_id: str | None, earlier: Sequence[JsonObject] = ()
    ) -> None:
        """Without a `message_id`, it answers a new input. The `earlier` parts are told again first."""
        super().__init__(client_tools)
        self._message_id, self._earlier = message_id, earlier
        self._runs = 0
        self._has_stepped = False

    def on_start(self, assistant_seq: int) -> None:
        self.tell("start", messageId=self._message_id or answer_id(assistant_seq - 1))
        for part in self._earlier:
            self._retell(part)

    def on_step(self) -> None:
        if self._has_stepped:
            self.tell("finish-step")
        self.tell("start-step")
        self._has_stepped = True

    def on_run(self, run: Run) -> None:
        self._runs += 1
        self.tell(f"{PART[run.kind]}-start", id=str(self._runs))

    def on_words(self, run: Run, text: str) -> None:
        self.tell(f"{PART[run.kind]}-delta", id=str(self._runs), delta=text)

    def on_run_end(self, run: Run) -> None:
        self.tell(f"{PART[run.kind]}-end", id=str(self._runs))
        for source in run.sources:
            self.tell("source-url", **source_of(source))

    def on_call(self, call: ToolStarted) -> None:
        if self._has_stepped:  # otherwise it has waited for approval, and the client has it
            self.tell(
                "tool-input-available",
                toolCallId=call.tool_use_id,
                toolName=call.name,
                input=call.input,
                **_SERVED,
            )

    def on_result(self, result: ToolFinished) -> None:
        if not result.is_error:
            self.tell("tool-output-available", toolCallId=result.tool_use_id, output=result.output, **_SERVED)
        elif result.output == DENIED.llm_message:
            self.tell("tool-output-denied", toolCallId=result.tool_use_id)
        else:
            self.tell(
                "tool-output-error",
                toolCallId=result.tool_use_id,
                errorText=jsonio.as_text(result.output),
                **_SERVED,
            )

    def on_end(self) -> None:
        if self._has_stepped:  # otherwise the client has these
            for each in self.approvals:
                why = {"providerMetadata": why} if (why := why_it_waits(plain(each))) else {}
                self.tell(
                    "tool-input-available",
                    toolCallId=each.tool_use_id,
                    toolName=each.name,
                    input=each.input,
                    **_SERVED,
                    **why,
                )
                self.tell("tool-approval-request", approvalId=each.tool_use_id, toolCallId=each.tool_use_id)
        # The SDK posts again and again while it has a client tool's result beside an undecided approval.
        for call in self.pending if not self.approvals and (self._has_stepped or self.has_called) else ():
            self.tell(
                "tool-input-available", toolCallId=call.tool_use_id, toolName=call.name, input=call.input
            )
        if not (self._has_stepped or self.pending or self.approvals):
            self.on_step()  # or the SDK would send the last step's results once more
        if self._has_stepped:
            self.tell("finish-step")
        if self.error is not None:
            self.tell("error", errorText=self.error.message)
        elif self.is_cancelled:
            self.tell("abort")
        else:
            self.tell("finish", finishReason=_FINISH.get(self.stop_reason or "", "stop"))

    def _retell(self, part: JsonObject) -> None:
        kind = part["type"]
        if kind == "step-start":
            self.tell("start-step")
        elif kind == "source-url":
            self._out.append(part)
        elif kind in PART.values():
            self.on_run(run := Run("text" if kind == "text" else "thinking"))
            self.on_words(run, part["text"])
            self.on_run_end(run)
        else:
            call = {"toolCallId": part["toolCallId"], **(_SERVED if kind == "dynamic-tool" else {})}
            name = part.get("toolName") or kind.removeprefix("tool-")
            if kind == "dynamic-tool":
                self.tell("tool-input-available", **call, toolName=name, input=part["input"])
            else:  # as an input that is available, the client would run it again
                self.tell("tool-input-start", **call, toolName=name)
                self.tell("tool-input-delta", **call, inputTextDelta=jsonio.dumps(part["input"]))
            if part["state"] == "approval-requested":
                self.tell(
                    "tool-approval-request", approvalId=part["toolCallId"], toolCallId=part["toolCallId"]
                )
            elif part["state"].startswith("output-"):
                self.tell(
                    f"tool-{part['state']}",
                    **call,
                    **{name: part[name] for name in ("output", "errorText") if name in part},
                )
