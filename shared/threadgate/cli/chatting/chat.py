"""The turns of `threadgate chat`: sending, rejoining, approving and cancelling."""

import importlib
import sys
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from itertools import chain
from typing import Literal, TypeAlias

from threadgate.cli import terminal
from threadgate.cli.chatting.following import followed
from threadgate.cli.chatting.transcript import Transcript
from threadgate.cli.client import Client, GatewayRefused
from threadgate.cli.paths import path_of
from threadgate.cli.terminal import line, note, say
from threadgate.domain.errors import InvalidRequest, ThreadgateError
from threadgate.domain.jsonio import JsonObject

Replacing: TypeAlias = int | Literal["last"] | None
"""The user's row that a turn takes the place of."""

WAITING = 3
INTERRUPTED = 130

_CANCEL_DELAYS = (0, 0.3, 1.0)


class Chat:
    def __init__(
        self,
        client: Client,
        thread: str | None,
        owner: JsonObject,
        turn: JsonObject,
        approve: str,
        as_json: bool,
    ) -> None:
        self._client = client
        self._thread = thread
        self._owner = owner
        self._turn = turn
        self._approve = approve
        self._as_json = as_json
        self._begun = False

    def once(self, text: str, replacing: Replacing = None) -> int:
        """Send one turn, or with none, go on with the thread as it is. Gives the exit status."""
        known = self._thread
        try:
            if (status := self._exchange(text, replacing)) is None:
                raise InvalidRequest("There is no message, no running turn, and no call waits for approval.")
            return status
        finally:
            if not known and self._thread and not self._as_json:
                note(f"Continue with --thread {self._thread}", dim=True)

    def converse(self) -> None:
        # Before anything is typed, so that a wrong URL, key or thread costs no message.
        self._client.call("GET", self._path() if self._thread else "/v1/threads", limit=1)
        if sys.stdout.isatty():
            with suppress(ImportError):
                importlib.import_module("readline")  # which gives input() editing and history
        note(f"Talking to {self._turn['model']}. Ctrl-C stops a turn, and Ctrl-D leaves.", dim=True)
        note("/edit TEXT replaces your last message, and /regenerate answers it again.", dim=True)
        if self._turn["model"] == "test/echo":
            note("It echoes you, and runs /call NAME {json}. --model chooses a real model.", dim=True)
        try:
            if self._thread:
                self._exchange("", None)
        except ThreadgateError as error:
            note(f"threadgate: {error.message}", fg="red")
        while (text := _prompt()) is not None:
            try:
                if text:
                    self._exchange(*_command(text))
            except ThreadgateError as error:
                note(f"threadgate: {error.message}", fg="red")
        if self._thread:
            note(f"Continue with --thread {self._thread}", dim=True)

    def _exchange(self, text: str, replacing: Replacing) -> int | None:
        """None if there is nothing to send, and nothing to go on with."""
        try:
            if (done := self._send(text, replacing) if text or replacing else self._rejoin()) is None:
                return None
            while done["pending_approvals"]:
                call = done["pending_approvals"][0]
                if (approved := self._decide(call)) is None:
                    note(f"To decide, run: threadgate chat --thread {self._thread} [--approve all|none]")
                    return WAITING
                done = self._stream(self._path("approvals", call["tool_use_id"]), {"approve": approved})
        except KeyboardInterrupt:
            self._cancel()
            return INTERRUPTED
        return 1 if done["cancelled"] else 0

    def _rejoin(self) -> JsonObject | None:
        """The end of the turn that is running, or else what the last one left waiting."""
        events = self._client.events(self._path("stream"), None)
        if first := next(events, None):
            note("Rejoining the running turn.", dim=True)
            return self._show(chain([first], events))
        waiting = self._client.items(self._path("approvals"))
        return {"pending_approvals": waiting} if waiting else None

    def _last_question(self) -> int:
        before = None
        while self._thread:
            page = self._client.call("GET", self._path("messages"), order="desc", before_seq=before)
            for row in page["data"]:
                is_results = any(isinstance(each, dict) and "tool_use_id" in each for each in row["content"])
                if row["role"] == "user" and not is_results:
                    return int(row["seq"])
            if (before := page["next_before_seq"]) is None or not page["has_more"]:
                break
        raise InvalidRequest("There is no message of yours in this thread yet.")

    def _send(self, text: str, replacing: Replacing) -> JsonObject:
        seq = self._last_question() if replacing == "last" else replacing
        turn = {**self._turn, "content": text or None, "replace_from_seq": seq}
        fresh = self._thread is None
        self._thread = self._thread or self._client.call("POST", "/v1/threads", self._owner)["id"]
        try:
            return self._stream(self._path("messages"), {k: v for k, v in turn.items() if v is not None})
        except GatewayRefused:
            if fresh:  # a refused turn stores nothing, so the thread would stay empty
                self._client.call("DELETE", self._path())
                self._thread = None
            raise

    def _stream(self, path: str, body: JsonObject) -> JsonObject:
        return self._show(self._client.events(path, body))

    def _show(self, events: Iterator[JsonObject]) -> JsonObject:
        self._begun, failure = False, None
        with closing(Transcript(self._as_json)) as transcript:
            for event in followed(self._client, events, self._path("stream")):
                self._begun = True
                transcript.show(event)
                if event["type"] == "qlaud.error":
                    failure = ThreadgateError(event["message"])
        if failure:
            raise failure
        return event

    def _decide(self, call: JsonObject) -> bool | None:
        if self._approve != "ask":
            return self._approve == "all"
        # The input is shown whole: nobody can approve what they cannot see.
        note(f"{call['name']} needs approval for {line(call['input'])}", fg="yellow")
        if source := call.get("untrusted_source"):
            name = line(source["name"] or source["kind"])
            note(f"The model has read text that someone else may have written: {name}.", fg="yellow")
        return terminal.ask("Run it?") if terminal.attended() else None

    def _cancel(self) -> None:
        say(err=True)
        # A turn that has sent nothing yet may not hold its thread yet, and would then outlive the cancel.
        for delay in _CANCEL_DELAYS if self._thread else ():
            time.sleep(delay)
            if self._client.call("POST", self._path("cancel"))["cancelled"]:
                note("Cancelled.", fg="yellow")
                return
            if self._begun:
                break
        note("No turn was running.", dim=True)

    def _path(self, *rest: str) -> str:
        return path_of("threads", self._thread or "", *rest)


def _command(typed: str) -> tuple[str, Replacing]:
    word, *rest = typed.split(maxsplit=1)
    if word == "/edit" and not rest:
        raise InvalidRequest("/edit: give the new message after it.")
    return ("".join(rest), "last") if word == "/edit" or typed == "/regenerate" else (typed, None)


def _prompt() -> str | None:
    """The next message; None at the end. A line that ends in a backslash goes on."""
    lines: list[str] = []
    say(err=True)
    try:
        while not lines or lines[-1].endswith("\\"):
            prompt = ". " if lines else "> "
            if not sys.stdout.isatty():
                say(prompt, end="", err=True)
            lines.append(input(prompt if sys.stdout.isatty() else ""))
    except (EOFError, KeyboardInterrupt):
        say(err=True)
        return None
    text = "\n".join(each.removesuffix("\\") for each in lines).strip()
    return None if text in ("/exit", "/quit") else text
