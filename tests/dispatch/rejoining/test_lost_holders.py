"""A reader's ending is true, whatever becomes of the turn's holder or of the store."""

import asyncio

import pytest

from tests.support.client import eventually, streamed_text, until
from tests.support.faults import assert_gapless, faulty, lapse
from tests.support.providers import claude
from tests.support.providers.claude import MODEL
from tests.support.running import in_thread
from tests.support.threads.rejoining import events_in, frames_of, rejoin, rejoined, up_to
from threadgate.api import rejoined as rejoined_module
from threadgate.dispatch import turn
from threadgate.dispatch.bookkeeping import scribe
from threadgate.domain.errors import Unavailable
from threadgate.storage import retry
from threadgate.storage.blobs.interface import Lost
from threadgate.storage.records.threads import event_log, lease


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(lease, "WATCH_SECONDS", 0.02)
    monkeypatch.setattr(scribe, "FLUSH_SECONDS", 0.01)
    monkeypatch.setattr(rejoined_module, "OPEN_SECONDS", 0)
    monkeypatch.setattr(retry, "DELAYS", (0.001,))


@pytest.mark.both_stores
@pytest.mark.parametrize("asked", ["before", "after"])
def test_the_readers_of_a_killed_process_agree_on_what_it_had_stored(
    api, serve, upstream, endpoint, loop, store, asked
):
    doomed, thread, gate = serve(), api.thread(), upstream.gate()
    upstream.queue(claude.calls(("lookup", {})), claude.held(gate))
    with doomed.api.streaming(thread, model=MODEL, tools=[api.tool(endpoint.url)]):
        gate.wait_until_reached()
        if asked == "before":
            with rejoined(api, thread) as frames:
                up_to(frames, "qlaud.tool_dispatch_done")
        doomed.kill()
    with rejoined(api, thread) as frames, rejoined(api, thread) as others:
        loop.run(lapse(store, thread))
        seen = list(frames)
        assert list(others) == seen
    *_, error, done = events_in(seen)
    assert (error["status"], done["incomplete"], done["seq"]) == (503, True, 2)
    assert done["cost_micros"] == api.ok("GET", "/v1/usage")["total_cost_micros"] > 0
    assert (rejoin(api, thread).status_code, api.say(thread)["seq"]) == (204, 5)
    assert frames_of(rejoin(api, thread, seen[0].id)) == seen[1:]


def test_nothing_runs_once_a_dead_holders_lease_has_lapsed(api, loop, store):
    thread = api.thread()
    dead = store.lease(thread)
    dead.marks = {"standing": scribe.Standing().stored()}
    loop.run(dead.acquire())
    loop.run(lapse(store, thread))
    assert (rejoin(api, thread).status_code, api.ok("GET", f"/v1/threads/{thread}")["status"]) == (
        204,
        "idle",
    )


def test_a_holder_that_was_said_to_have_died_stores_nothing_more(api, upstream, loop, store, provider_env):
    thread, gate = api.thread(), upstream.gate()
    upstream.queue(claude.held(gate))
    with (
        in_thread(loop, faulty(store), provider_env) as stalled,
        stalled.streaming(thread, model=MODEL) as events,
        rejoined(api, thread) as frames,
    ):
        seen = up_to(frames, "content_block_delta")
        stalled.gateway.store.table.dead = True
        loop.run(lapse(store, thread))
        seen += frames
        stalled.gateway.store.table.heal()
        gate.open()
        assert until(events, "qlaud.done")["incomplete"]
    assert (seen[-1].event["seq"], len(api.rows(thread))) == (1, 1)
    assert frames_of(rejoin(api, thread, seen[0].id)) == seen[1:]


@pytest.mark.parametrize("fatal", [False, True], ids=["once", "for good"])
@pytest.mark.parametrize("after", [False, True], ids=["unwritten", "unanswered"])
@pytest.mark.thorough("dynamodb")
def test_whichever_write_fails_the_reader_is_told_what_is_stored(
    api, upstream, endpoint, loop, store, provider_env, after, fatal
):
    tools = [api.tool(endpoint.url)]
    with in_thread(loop, faulty(store), provider_env) as shaky:
        table = shaky.gateway.store.table
        for number in range(1, 100):
            table.heal()
            thread, gate = api.thread(), upstream.gate()
            first = claude.stream(
                claude.start(), *claude.call(0, "lookup", {}), gate, *claude.end("tool_use")
            )
            upstream.queue(first)
            with shaky.streaming(thread, model=MODEL, tools=tools) as events, rejoined(api, thread) as frames:
                seen = up_to(frames, "content_block_stop")
                table.fail(number, after=after, fatal=fatal)
                gate.open()
                sent = list(events)
                loop.run(lapse(store, thread))
                seen += frames
            rows, done = api.rows(thread), seen[-1].event
            assert_gapless(rows)
            assert done["seq"] == max([1, *(row["seq"] for row in rows if row["role"] == "assistant")])
            assert done["incomplete"] == (len(rows) < 4)
            assert fatal or events_in(seen) == sent
            if not table.struck:
                break
    assert number > 5


def test_a_log_that_cannot_be_written_does_not_hurt_the_turn(api, upstream, monkeypatch):
    async def failing(self, batch):
        raise Unavailable("The store failed on purpose.")

    monkeypatch.setattr(event_log.EventLog, "write", failing)
    thread, gate = api.thread(), upstream.gate()
    upstream.queue(claude.held(gate))
    with api.streaming(thread, model=MODEL) as events, rejoined(api, thread) as frames:
        gate.open()
        events, [gap, *_, done] = list(events), events_in(frames)
    assert (streamed_text(events), done, done["incomplete"]) == ("Hello there", events[-1], False)
    assert gap["message"] == scribe.GAP


def test_a_log_that_heals_while_the_ending_is_on_its_way_does_not_hide_it(api, upstream, monkeypatch):
    write, beside_save = event_log.EventLog.write, scribe.Scribe.beside_save

    async def failing(self, batch):
        raise Unavailable("The store failed on purpose.")

    async def slowly(self, standing, ending):
        batch = await beside_save(self, standing, ending)
        monkeypatch.setattr(event_log.EventLog, "write", write)
        await asyncio.sleep(0.6)  # longer than a reader waits between two looks
        return batch

    thread, gate = api.thread(), upstream.gate()
    upstream.queue(claude.held(gate))
    monkeypatch.setattr(event_log.EventLog, "write", failing)
    monkeypatch.setattr(scribe.Scribe, "beside_save", slowly)
    with api.streaming(thread, model=MODEL) as events, rejoined(api, thread) as frames:
        gate.open()
        assert events_in(frames)[-1] == until(events, "qlaud.done")


def test_an_error_keeps_its_status_in_the_log(api, upstream, monkeypatch):
    async def losing(turn, reply):
        raise Lost("a/blob", "it is missing")

    monkeypatch.setattr(turn, "store_reply", losing)
    thread, gate = api.thread(), upstream.gate()
    upstream.queue(claude.held(gate))
    with api.streaming(thread, model=MODEL) as events, rejoined(api, thread) as frames:
        gate.open()
        seen = events_in(frames)
        assert (seen, seen[-2]["status"]) == (list(events), 503)


def test_a_reader_whose_store_is_down_is_let_go_and_can_come_back(api, upstream, loop, store, monkeypatch):
    thread, gate = api.thread(), upstream.gate()
    upstream.queue(claude.held(gate))
    with in_thread(loop, faulty(store), {}) as shaky, api.streaming(thread, model=MODEL) as events:
        with rejoined(shaky, thread) as frames:
            seen = up_to(frames, "content_block_delta")
            shaky.gateway.store.table.dead = True
            monkeypatch.setattr(rejoined_module, "OUTAGE_SECONDS", 0.05)
            assert list(frames) == []
        monkeypatch.setattr(rejoined_module, "OUTAGE_SECONDS", 20)
        gate.open()
        assert events_in(seen + frames_of(rejoin(api, thread, seen[-1].id))) == list(events)


def test_deleting_the_thread_ends_the_stream(api, upstream):
    thread = api.thread()
    upstream.queue(claude.held(upstream.gate()))
    with api.streaming(thread, model=MODEL), rejoined(api, thread) as frames:
        up_to(frames, "content_block_delta")
        api.ok("DELETE", f"/v1/threads/{thread}")
        error, done = events_in(frames)
    assert (error["status"], done["incomplete"]) == (404, True)


def test_a_shutdown_tells_the_end_of_its_own_turns_and_lets_other_readers_go(
    api, start_gateway, upstream, loop
):
    own, others, closing = api.thread(), api.thread(), start_gateway()
    upstream.queue(claude.held(upstream.gate()), claude.held(upstream.gate()))
    with (
        closing.streaming(own, model=MODEL) as events,
        api.streaming(others, model=MODEL),
        rejoined(closing, own) as of_own,
        rejoined(closing, others) as of_others,
    ):
        up_to(of_others, "content_block_delta")
        loop.run(closing.gateway.dispatcher.shut_down(grace=0))
        assert (events_in(of_own), list(of_others)) == (list(events), [])
    eventually(lambda: closing.gateway.capacity.used == 0)
