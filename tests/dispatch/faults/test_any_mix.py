"""The promises, under random mixes of everything that can happen to a thread."""

import itertools
import os
import random
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.client import object_schema, until
from tests.support.faults import assert_gapless, assert_sent_once
from tests.support.providers import claude
from tests.support.threads.editing import paged
from tests.support.threads.forgetful import FACT, facts_in, is_for_summary, summarize
from tests.support.threads.rejoining import events_in, frames_of, rejoin, rejoined, up_to
from threadgate.dispatch.bookkeeping import scribe
from threadgate.storage.records.threads import lease

NUMBERS = itertools.count()
ROUNDS = ["lookup", "refund", "locate", "lookup+refund", "refund+refund", "locate+refund+locate"]
FIELDS = {
    "client_tools": [{"name": "locate", "input_schema": object_schema(n="integer")}],
    "client_tool_mode": "pause",
    "context": {"max_tokens": 1000},
}


def new_fact():
    return f"FACT-{next(NUMBERS)}"


def is_question(row):
    return isinstance(row["content"], str) and row["content"].startswith("FACT-")


def without_mark(rows):
    return [{**row, "superseded": None} for row in rows]


class Mix:
    """Each question holds a fact. The stand-in summariser keeps those that it is shown."""

    def __init__(self, world, rng, happened):
        self.world, self.sound, self.rng, self.happened = world, world.sound, rng, happened

    def run(self, steps):
        self.begin()
        for _ in range(steps):
            self.rows_only_grow_and_calls_go_once()
            weights = {
                self.ask: 5,
                self.edit_or_regenerate: 4 * bool(self.rows),
                self.retry: 2 * bool(self.sent),
                self.decide: 10 * bool(self.approvals),
                self.post_result: 10 * bool(self.paused),
                self.slow_turn: 4,
                self.fork: 2,
                self.cancel_while_idle: 1,
            }
            self.rng.choices([*weights], weights.values())[0]()
        self.rows_only_grow_and_calls_go_once()
        assert self.turn(self.sound, new_fact()).status_code == 200
        self.assert_model_knew_the_thread()
        self.world.assert_books_balance()

    def coin(self):
        return self.rng.random() < 0.5

    def question(self):
        return " ".join([new_fact(), *self.rng.choices(ROUNDS, k=self.rng.randint(0, 2))])

    def back_from_end(self, count):
        """An index, which is mostly among the last."""
        return max(count - 1 - self.rng.randint(0, self.rng.choice([3, 40])), 0)

    def maybe_fail(self):
        """Whether one of the next writes will fail, and whether all after it will too."""
        if self.coin():
            return False, False
        fatal = self.coin()
        self.world.table.fail(self.rng.randint(1, 9), after=self.coin(), fatal=fatal)
        return True, fatal

    def begin(self):
        """The answers are long, so that the rows which leave the window are soon due for a summary."""
        pair = [("user", new_fact), ("assistant", lambda: "So it is. " * 100)]
        history = [{"role": role, "content": text()} for role, text in pair * self.rng.choice([0, 24, 40])]
        self.go_to(self.sound.thread(messages=history))

    def go_to(self, thread):
        self.thread, self.sent = thread, []
        self.rows = paged(self.sound, thread, include="superseded")

    def questions(self):
        return [row for row in self.sound.rows(self.thread) if is_question(row)]

    def listed(self, what):
        return self.sound.ok("GET", f"/v1/threads/{self.thread}/{what}")["data"]

    def turn(self, client, content, key=None, **fields):
        return self.world.turn(client, self.thread, content, key, **FIELDS, **fields)

    def attempt(self, send):
        fault, fatal = self.maybe_fail()
        asked = len(self.world.upstream.requests)
        response = send(self.world.shaky)
        self.world.recover(self.thread)
        assert response.status_code == 200 or fatal, response.text
        if response.status_code == 200:
            reply = response.json()
            stored = {row["seq"]: row["content"] for row in self.sound.rows(self.thread)}
            assert stored[reply["seq"]] == reply["content"]
            if not fault and len(self.world.upstream.requests) > asked:
                self.assert_model_knew_the_thread()
        return response

    def assert_model_knew_the_thread(self):
        """Nothing that stands is forgotten, and nothing that was superseded is seen."""
        standing = {FACT.match(row["content"])[0] for row in self.questions()}
        assert set(facts_in(self.world.upstream.requests[-1])) == standing

    def send(self, content, **fields):
        key = str(next(NUMBERS))
        response = self.attempt(lambda client: self.turn(client, content, key, **fields))
        self.sent.append((content, key, fields, response))
        return response.status_code == 200

    def at_once(self, send):
        with ThreadPoolExecutor(2) as pool:
            return [each.status_code for each in pool.map(send, [self.sound, self.world.shaky])]

    def ask(self):
        self.send(self.question())

    def edit_or_regenerate(self):
        before = self.questions()
        at = self.back_from_end(len(before))
        content = self.question() if self.coin() else None
        acknowledged = self.send(content, replace_from_seq=before[at]["seq"])
        after = self.questions()
        if acknowledged or after != before:
            assert after[:-1] == before[:at] and after[-1]["content"] == (content or before[at]["content"])
            self.happened["edit" if content else "regeneration"] += 1

    def retry(self):
        content, key, fields, first = self.rng.choice(self.sent)
        calls = len(self.world.upstream.requests)
        again = self.turn(self.sound, content, key, **fields)
        if first.status_code == 200:
            assert (again.json(), len(self.world.upstream.requests)) == (first.json(), calls)
        times = [row["content"] for row in self.sound.rows(self.thread)].count(content)
        assert times <= 1 and again.status_code in (200, 400, 503)

    def decide(self):
        call, approve = self.approvals[-1], self.coin()
        self.attempt(lambda client: client.decide(self.thread, call["tool_use_id"], approve))
        self.at_once(lambda client: client.decide(self.thread, call["tool_use_id"], approve))
        assert approve or f"/{call['input']['n']}" not in [r.path for r in self.world.endpoint.requests]
        self.happened["decision"] += 1

    def post_result(self):
        def post(client):
            return client.post_result(self.thread, call, "Oslo")

        call = self.paused[-1]["tool_use_id"]
        statuses = [self.attempt(post).status_code, *self.at_once(post)]
        assert statuses.count(200) <= 1 and call not in str(self.listed("pending-tool-calls"))
        self.happened["result"] += 1

    def slow_turn(self):
        how, follow = self.rng.choice(["cancel", "interrupt", "delete", "finish", "crash"]), self.coin()
        world, gate, default = self.world, self.world.upstream.gate(), self.world.upstream.default
        world.upstream.default = lambda r: summarize(r) if is_for_summary(r) else claude.held(gate)
        body = {"model": claude.MODEL, **FIELDS}
        with world.shaky.streaming(self.thread, new_fact(), **body) as stream:
            events = [next(stream)]
            while events[-1]["type"] != "content_block_delta":
                events.append(next(stream))
            world.upstream.default = default
            if follow:
                with rejoined(self.sound, self.thread) as frames:
                    seen = up_to(frames, "content_block_delta")
                assert events_in(seen) == [event for event in events if event["type"] != "ping"]
            self.end_slow_turn(how, gate)
            rest = [event for event in stream if event["type"] != "ping"]
        assert until(rest, "qlaud.done")["incomplete"] == (how != "finish")
        self.happened[how] += 1
        if how == "delete":
            self.begin()
            return
        world.recover(self.thread)
        if follow:
            late = events_in(frames_of(rejoin(self.sound, self.thread, seen[-1].id)))
            assert late[-1]["incomplete"] if how == "crash" else late == rest
            self.happened["rejoin"] += 1

    def end_slow_turn(self, how, gate):
        if how == "cancel":
            assert self.sound.cancel(self.thread)
        elif how == "interrupt":
            assert self.turn(self.sound, new_fact(), if_busy="interrupt").status_code == 200
            self.assert_model_knew_the_thread()
        elif how == "delete":
            self.sound.ok("DELETE", f"/v1/threads/{self.thread}")
        else:
            self.world.table.dead = how == "crash"
            gate.open()

    def fork(self):
        rows, calls = self.sound.rows(self.thread), len(self.world.endpoint.requests)
        ends = [row["seq"] for row, after in itertools.pairwise(rows) if is_question(after)]
        body = {"through_seq": ends[self.back_from_end(len(ends))]} if ends and self.coin() else {}
        fault, _ = self.maybe_fail()
        response = self.world.shaky.post(f"/v1/threads/{self.thread}/fork", json=body)
        self.world.table.heal()
        if response.status_code != 201:
            assert fault and response.status_code == 503, response.text
            return
        if self.coin():
            self.sound.ok("DELETE", f"/v1/threads/{self.thread}")
        made = response.json()
        self.go_to(made["id"])
        assert self.sound.rows(self.thread) == [row for row in rows if row["seq"] <= made["parent"]["seq"]]
        assert (self.listed("approvals"), self.listed("pending-tool-calls")) == ([], [])
        assert len(self.world.endpoint.requests) == calls
        self.happened["fork"] += 1

    def cancel_while_idle(self):
        assert self.sound.cancel(self.thread) or not (self.approvals or self.paused)

    def rows_only_grow_and_calls_go_once(self):
        rows = paged(self.sound, self.thread, include="superseded")
        assert without_mark(rows[: len(self.rows)]) == without_mark(self.rows)
        assert all(
            "superseded" in row for row, was in zip(rows, self.rows, strict=False) if "superseded" in was
        )
        assert_gapless(rows)
        assert_sent_once(self.world.endpoint)
        self.rows = rows
        self.approvals, self.paused = self.listed("approvals"), self.listed("pending-tool-calls")


@pytest.mark.both_stores
@pytest.mark.thorough("dynamodb")
def test_any_mix_of_turns_edits_forks_pauses_rejoins_and_crashes(world, store_kind, monkeypatch):
    """`MIX_SEEDS=100` runs more of them."""
    monkeypatch.setattr(lease, "WATCH_SECONDS", 0.02)
    monkeypatch.setattr(scribe, "FLUSH_SECONDS", 0.01)
    happened = Counter()
    for seed in range(int(os.environ.get("MIX_SEEDS", 8 if store_kind == "sqlite" else 2))):
        print("seed", seed)
        Mix(world, random.Random(f"{store_kind} {seed}"), happened).run(25)
    happened["summary"] = sum(map(is_for_summary, world.upstream.requests))
    print(happened)
    wanted = {"summary", "edit", "regeneration", "fork", "rejoin", "result", "decision"}
    assert wanted | ({"interrupt", "crash"} if store_kind == "sqlite" else set()) <= {*+happened}
