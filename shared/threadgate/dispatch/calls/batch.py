"""The tool calls of one model message. Each gets exactly one result, whatever happens."""

import asyncio
from collections.abc import Callable, Sequence
from typing import Literal, Self, TypeAlias

from msgspec.structs import asdict, replace

from threadgate.dispatch.calls import client_tools
from threadgate.dispatch.context.provenance import is_clients
from threadgate.dispatch.plan import TurnPlan
from threadgate.domain import heavy, jsonio
from threadgate.domain.errors import ToolError, ToolErrorCode
from threadgate.domain.events import ApprovalRequired, Event, ResultRequired, ToolFinished, ToolStarted, plain
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import EMPTY_RESULT, Row, tool_result
from threadgate.storage.records.threads.turn_state import TurnState, waiting_calls
from threadgate.tools.calling.action import Context
from threadgate.tools.calling.approval import Approval, ApprovalNeeded, Verdict
from threadgate.tools.calling.runner import OUTCOME_UNKNOWN
from threadgate.tools.inputs.checks import declared_only
from threadgate.tools.toolbox import Result

Send: TypeAlias = Callable[[Event], None]

MAX_CALLS = 128

CUT_SHORT = ToolError(
    ToolErrorCode.INVALID_ARGS, "Not run, because the message with this call was cut short."
)
STOPPED = ToolError(ToolErrorCode.TIMEOUT, "Not run, because the turn was stopped.")
DENIED = ToolError(ToolErrorCode.POLICY_FAILED, "Not run, because approval for this call was denied.")
NOBODY_TO_ASK = ToolError(
    ToolErrorCode.POLICY_FAILED,
    "Not run: this call needs a person's approval, which cannot be asked for here.",
)
_TOO_MANY = ToolError(ToolErrorCode.RATE_LIMITED, f"Not run: one message may make at most {MAX_CALLS} calls.")
_UNANSWERED = ToolError(
    ToolErrorCode.TIMEOUT,
    "The application had sent no result when the conversation went on, so the outcome is unknown.",
)
_INTERRUPTED = ToolError(ToolErrorCode.TIMEOUT, OUTCOME_UNKNOWN)


class Batch:
    """A call is new, started, finished, or waiting: for approval, or for the result of a client tool."""

    def __init__(
        self,
        reply: Row,
        state: TurnState,
        iteration: int,
        send: Send | None,
        paused: JsonObject | None = None,
    ) -> None:
        self.reply = reply
        self.iteration = iteration
        self.paused = paused
        """What an earlier request stored of this batch, to wait."""
        self._inputs = {call["tool_use_id"]: call["input"] for call in paused["waiting"]} if paused else {}
        self.waiting: list[str] = [*self._inputs]
        self.is_closed = False
        self.can_wait = True
        """For a person. Without a thread, there is nowhere to wait."""
        self._for_client = {call["tool_use_id"] for call in waiting_calls(paused, for_client=True)}
        """The calls that were paused for the caller to run."""
        self._send = send or (lambda event: None)
        self._state = state
        self._calls = {call["id"]: call for call in reply.tool_calls}
        self._started: set[str] = set()
        self._approved: dict[str, Approval] = {}
        self._shown: dict[str, dict[str, str]] = paused.get("shown", {}) if paused else {}
        self._why = {call["tool_use_id"]: call for call in waiting_calls(paused, for_client=False)}
        self.gated: dict[str, dict[str, str]] = paused.get("gated", {}) if paused else {}
        """For a call that needs approval, the ids of the tools that are why, by name."""
        self._results: dict[str, JsonObject] = paused["results"] if paused else {}

    @classmethod
    async def left_open(cls, last: Row, state: TurnState, send: Send | None = None) -> Self | None:
        """The calls that an earlier turn left, by pausing or dying. Only a waiting one can still be sent."""
        if not last.tool_calls:
            return None
        paused = await state.pause()
        if paused and paused["seq"] != last.seq:
            paused = None
        batch = cls(last, state, paused["iteration"] if paused else 0, send, paused)
        batch._started = batch._calls.keys() - batch.waiting
        # These began in the earlier turn, so this one's reader is not told of them.
        for position, call_id in enumerate(id for id in batch._calls if id in batch._started):
            if call_id not in batch._results:
                await heavy.breathe()
                posted = await state.client_result(last.seq, call_id) if position < MAX_CALLS else None
                batch._record(
                    call_id, client_tools.result_of(posted) if posted else Result(error=_INTERRUPTED)
                )
        return batch

    def client_calls(self, plan: TurnPlan) -> list[str]:
        return [id for id, call in [*self._calls.items()][:MAX_CALLS] if call["name"] in plan.client_schemas]

    def approvals(self) -> list[ApprovalRequired]:
        return [
            ApprovalRequired(**self._why[id]) for id in self._calls if id in self.waiting and id in self._why
        ]

    def pending_calls(self) -> list[ResultRequired]:
        ids = [id for id in self._calls if id in self._for_client and id in self.waiting]
        return [ResultRequired(id, self._calls[id]["name"], self._inputs[id]) for id in ids]

    def snapshot(self) -> JsonObject:
        """What a later request needs to go on. A call that is neither waiting nor finished counts as sent."""
        return {
            "seq": self.reply.seq,
            "iteration": self.iteration,
            "waiting": [
                *map(plain, self.approvals()),
                *({**asdict(call), "client": True} for call in self.pending_calls()),
            ],
            "results": self._results,
            "shown": self._shown,
            "gated": self.gated,
        }

    def decide(self, call_id: str, verdict: Verdict) -> None:
        self.waiting.remove(call_id)
        if verdict.approved:
            self._approved[call_id] = Approval(self._shown.get(call_id), self.reply.created_at, verdict)
        else:
            self._refuse(call_id, DENIED)

    def answer(self, call_id: str, posted: JsonObject) -> None:
        self._end_wait(call_id, client_tools.result_of(posted))

    def takes_result(self, call_id: str) -> bool:
        """Whether it is a client tool's call that has none. One that a caller brought has no pause."""
        if self.paused:
            return call_id in self._for_client and call_id in self.waiting
        return call_id in self._calls and is_clients(self._calls[call_id])

    def give(self, call_id: str, result: JsonObject) -> None:
        """The reader sent it, and so is not told of it."""
        self.waiting = [id for id in self.waiting if id != call_id]
        self._started.add(call_id)
        self._results[call_id] = result

    async def run(self, plan: TurnPlan, context: Context) -> None:
        await self._refuse_unstarted([*self._calls][MAX_CALLS:], _TOO_MANY)
        async with asyncio.TaskGroup() as group:
            for call_id in self._calls:
                if call_id not in self._started and call_id not in self.waiting:
                    own = replace(context, tool_use_id=call_id, approval=self._approved.get(call_id))
                    group.create_task(self._run_one(self._calls[call_id], plan, own))

    async def collect_posts(self, call_ids: Sequence[str]) -> None:
        """A result that the caller has posted was acknowledged, so it is used even if the turn broke off."""
        for call_id in call_ids:
            if call_id not in self._results and (
                posted := await self._state.client_result(self.reply.seq, call_id)
            ):
                self._finish(call_id, client_tools.result_of(posted))

    async def close(self, why_not_run: ToolError) -> Row:
        """The row of results, in call order, with an error for each call that has none."""
        self.is_closed = True
        if self.paused:  # the caller was told of these, and may have run them
            for call in self.pending_calls():
                self._end_wait(call.tool_use_id, Result(error=_UNANSWERED))
        for call_id in self._calls:
            if call_id in self._started and call_id not in self._results:
                self._finish(call_id, Result(error=_INTERRUPTED))
        await self._refuse_unstarted([*self._calls], why_not_run)
        return Row(self.reply.seq + 1, "results", [self._results[call_id] for call_id in self._calls])

    async def _run_one(self, call: JsonObject, plan: TurnPlan, context: Context) -> None:
        call_id = call["id"]
        await heavy.breathe()
        if call["name"] in plan.client_schemas:
            await self._ask_client(call, plan, context)
            return
        try:
            context = replace(context, on_start=lambda: self._start(call_id))
            result = await plan.toolbox.call(call["name"], call["input"], context)
        except ApprovalNeeded as needed:
            if not self.can_wait:
                self._refuse(call_id, NOBODY_TO_ASK)
                return
            self._shown[call_id], self.gated[call_id] = needed.shown, needed.gated
            approver: Literal["operator"] | None = "operator" if needed.for_operator else None
            source = asdict(needed.source) if needed.source else None
            self._why[call_id] = plain(
                ApprovalRequired(call_id, call["name"], needed.input, approver, source)
            )
            self.waiting.append(call_id)
        else:
            self._start(call_id)
            self._finish(call_id, result)

    async def _ask_client(self, call: JsonObject, plan: TurnPlan, context: Context) -> None:
        try:
            shown = await declared_only(
                plan.client_schemas[call["name"]], call["input"], owner=context.thread_id
            )
        except ToolError as error:
            self._start(call["id"], {})
            self._finish(call["id"], Result(error=error))
            return
        if plan.spec.client_tool_mode == "pause":
            self._inputs[call["id"]] = shown
            self._for_client.add(call["id"])
            self.waiting.append(call["id"])
        else:
            self._start(call["id"], shown)
            self._finish(call["id"], await client_tools.wait_for(self._state, self.reply.seq, call["id"]))

    def _end_wait(self, call_id: str, result: Result) -> None:
        """There is no ToolStarted, on which a caller would run the tool again."""
        self.waiting.remove(call_id)
        self._started.add(call_id)
        self._finish(call_id, result)

    async def _refuse_unstarted(self, call_ids: Sequence[str], why: ToolError) -> None:
        for call_id in call_ids:
            if call_id not in self._started:
                await heavy.breathe()
                self._refuse(call_id, why)

    def _refuse(self, call_id: str, why: ToolError) -> None:
        self._start(call_id)
        self._finish(call_id, Result(error=why))

    def _start(self, call_id: str, shown: JsonObject | None = None) -> None:
        if call_id in self.waiting:
            self.waiting.remove(call_id)
        if call_id not in self._started:
            self._started.add(call_id)
            call = self._calls[call_id]
            self._send(
                ToolStarted(call_id, call["name"], call["input"] if shown is None else shown, self.iteration)
            )

    def _finish(self, call_id: str, result: Result) -> None:
        self._send(self._record(call_id, result))

    def _record(self, call_id: str, result: Result) -> ToolFinished:
        error, output = result.error, result.for_model
        text = jsonio.as_text(output)
        failed, code = error is not None, None if error is None else error.code
        self._results[call_id] = tool_result(call_id, text if text.strip() else EMPTY_RESULT, is_error=failed)
        return ToolFinished(call_id, self._calls[call_id]["name"], failed, output, code, self.iteration)
