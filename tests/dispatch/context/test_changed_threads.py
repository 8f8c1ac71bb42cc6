"""Summaries, where they meet edits, forks, other models, interrupts and deletion."""

import json
import random
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.client import call_line, error_of, streamed_text
from tests.support.faults import spent
from tests.support.providers import claude, vendors
from tests.support.providers.claude import MODEL
from tests.support.stub import Stub
from tests.support.threads import forgetful
from tests.support.threads.editing import fork
from tests.support.threads.forgetful import FACT, add_turns, context_of, facts_in, summarize
from tests.support.threads.rejoining import events_in, rejoined
from threadgate.api import rejoined as rejoined_module
from threadgate.storage.records.threads import lease
from threadgate.storage.sweeping.sweeper import sweep


@pytest.fixture
def twice_summarized(api, model, long_thread, loop, store):
    """Its summaries end at rows 220 and 460. FACT-n is in row 2n - 1."""
    thread = long_thread(facts=(1, 50, 150, 229))
    api.say(thread, model=MODEL)
    loop.run(add_turns(store, thread, ["More."] * 120))
    api.say(thread, model=MODEL)
    assert context_of(api, thread)["through_seq"] == 460 and len(model.summaries) == 2
    return thread


@pytest.mark.both_stores
def test_an_edit_goes_back_to_the_last_summary_before_it(api, model, twice_summarized):
    thread = twice_summarized
    for seq, through, facts in [(461, 460, [1, 50, 150, 229]), (299, 220, [1, 50]), (99, 0, [1])]:
        api.say(thread, model=MODEL, replace_from_seq=seq)
        api.say(thread, model=MODEL)
        assert [facts_in(request) for request in model.turns[-2:]] == [[f"FACT-{n}" for n in facts]] * 2
        assert context_of(api, thread)["through_seq"] == through and len(model.summaries) == 2


@pytest.mark.parametrize("is_refused", [False, True])
def test_a_summary_made_for_an_edit_takes_effect_with_it(api, model, twice_summarized, is_refused):
    thread, before = twice_summarized, context_of(api, twice_summarized)
    if is_refused:
        model.answer = lambda request: claude.refuses(429)
    reply = api.turn(thread, model=MODEL, replace_from_seq=457, context={"max_tokens": 100})
    assert reply.status_code == (429 if is_refused else 200) and len(model.summaries) == 3
    assert (context_of(api, thread) == before) == is_refused
    model.answer = lambda request: claude.says("OK")
    api.say(thread, model=MODEL)
    assert ("FACT-229" in model.last) == is_refused and "FACT-150" in model.last and len(model.summaries) == 3


def test_a_superseded_call_stays_in_view_through_later_summaries(api, model, endpoint, loop, store):
    thread, tool = api.thread(), api.tool(endpoint.url, "place_order")
    api.say(thread, call_line("place_order", sku="A-17") + "\nFACT-1", tools=[tool])
    api.say(thread, "FACT-2", replace_from_seq=1)
    loop.run(add_turns(store, thread, ["More."] * 230))
    api.say(thread, model=MODEL)
    assert context_of(api, thread)["summary"] == "Summary: FACT-2" and "FACT-1" not in model.last
    assert 'place_order {\\"sku\\":\\"A-17\\"} ran and succeeded' in model.last


@pytest.mark.both_stores
def test_a_fork_has_the_summaries_of_its_own_rows(api, model, twice_summarized):
    copies = {seq: fork(api, twice_summarized, through_seq=seq)["id"] for seq in (100, 220, 400, 700)}
    api.ok("DELETE", f"/v1/threads/{twice_summarized}")
    for seq, through, facts in [(100, 0, 2), (220, 220, 2), (400, 220, 3), (700, 460, 4)]:
        assert api.say(copies[seq], model=MODEL)["seq"] == seq + 2
        assert (context_of(api, copies[seq])["through_seq"], len(facts_in(model.turns[-1]))) == (
            through,
            facts,
        )
    assert len(model.summaries) == 2


@pytest.mark.parametrize("seed", range(6))
def test_a_model_is_told_just_the_facts_of_the_rows_that_stand(listing, model, endpoint, seed):
    """A summary is due every few turns, so there are more than a fork copies."""
    rng, api, model.context = random.Random(seed), listing(3000), 3000
    threads, tool, answer = [api.thread()], api.tool(endpoint.url), model.answer
    for number in range(70):
        thread, turn = threads[-1], {"model": forgetful.MODEL, "tools": [tool]}
        asked = [row["seq"] for row in api.rows(thread) if "FACT" in json.dumps(row["content"])]
        what = rng.choices(["say", "call", "edit", "refused edit", "fork"], [12, 3, 1, 1, 1])[0]
        if "edit" in what and asked:
            turn["replace_from_seq"] = rng.choice(asked[-rng.choice([2, 8, 30]) :])
        if what == "fork" and asked:
            threads.append(thread := fork(api, thread, **rng.choice([{}, _before(api, thread, rng)]))["id"])
        script = {"call": [claude.calls(("lookup", {}))], "refused edit": [claude.refuses(401)]}.get(what, [])
        model.answer = lambda request, script=script: script.pop() if script else answer(request)
        reply = api.turn(thread, f"FACT-{number} " + "word " * rng.choice([10, 400, 800]), **turn)
        assert reply.status_code == (502 if what == "refused edit" else 200)
        if what != "refused edit":
            assert facts_in(model.turns[-1]) == FACT.findall(json.dumps(api.rows(thread)))
    assert len(model.summaries) > 10


def _before(api, thread, rng):
    ends = [row["seq"] for row in api.rows(thread) if row["content"] == [{"type": "text", "text": "OK"}]]
    return {"through_seq": rng.choice(ends[-12:])}


def test_another_providers_model_is_given_the_same_summary(start_gateway, model, long_thread):
    vendor = Stub(lambda request: vendors.chat(vendors.delta(content="OK")))
    api = start_gateway(OPENAI_API_KEY="key", OPENAI_BASE_URL=vendor.url)
    thread = long_thread()
    for name in (MODEL, "openai/gpt-4o", MODEL):
        api.say(thread, model=name, system="Be brief.")
    vendor.close()
    [request] = vendor.requests
    assert [m["role"] for m in request.json["messages"] if "FACT-1" in json.dumps(m)] == ["assistant"]
    assert len(model.summaries) == 1 and "FACT-1" in model.last


def test_a_smaller_model_reads_a_larger_ones_rows_in_steps(listing, model):
    api = listing(4000)
    thread = api.thread()
    for number in range(8):
        api.say(thread, f"FACT-{number} " + "word " * 700, model=MODEL, tools=[])
    model.context = 4000
    assert api.say(thread, model=forgetful.MODEL, tools=[])["warnings"] == []
    assert len(facts_in(model.turns[-1])) == 8 and len(model.summaries) > 1 and not model.refused


@pytest.fixture
def summarizing(api, model, upstream, long_thread, monkeypatch):
    """A turn of a capped key, which waits in the middle of its summary."""
    monkeypatch.setattr(lease, "WATCH_SECONDS", 0.05)
    client, gate = api.with_key(max_spend_usd=5), upstream.gate()
    thread, model.summarize = long_thread(client=client), lambda request: claude.held(gate)
    with ThreadPoolExecutor() as pool:
        turn = pool.submit(client.turn, thread, "First", model=MODEL)
        gate.wait_until_reached()
        model.summarize = summarize
        yield client, thread, turn, gate
        gate.open()


@pytest.mark.both_stores
def test_an_interrupt_drops_the_half_made_summary(api, model, summarizing, loop, store):
    client, thread, turn, _ = summarizing
    reply = client.say(thread, "Second", model=MODEL, if_busy="interrupt")
    error_of(turn.result(), 409)
    assert reply["seq"] == 462 and context_of(api, thread)["summary"] == "Summary: FACT-1"
    usage = api.ok("GET", f"/v1/keys/{client.key['id']}/usage")["cost_micros"]
    assert loop.run(spent(store, client.key["id"])) == usage > reply["cost_micros"]


def test_a_reader_that_rejoins_meanwhile_gets_none_of_it(api, summarizing, monkeypatch):
    monkeypatch.setattr(rejoined_module, "OPEN_SECONDS", 0)
    _, thread, turn, gate = summarizing
    with rejoined(api, thread) as frames:
        gate.open()
        events = events_in(frames)
    assert streamed_text(events) == "OK" and events[-1]["cost_micros"] == turn.result().json()["cost_micros"]


@pytest.mark.both_stores
@pytest.mark.parametrize("is_finished", [False, True])
def test_a_thread_deleted_meanwhile_pays_and_leaves_nothing(
    api, summarizing, loop, store, monkeypatch, is_finished
):
    client, thread, turn, gate = summarizing
    if is_finished:
        gate.open()
        turn.result().raise_for_status()
    with monkeypatch.context() as patch:
        then = time.time_ns() - 3600 * 10**9
        patch.setattr(time, "time_ns", lambda: then)
        api.ok("DELETE", f"/v1/threads/{thread}")
    gate.open()
    assert turn.result().status_code == (200 if is_finished else 404)
    error_of(api.get(f"/v1/threads/{thread}/context"), 404)

    async def left():
        await sweep(store, 0)
        return [item["sk"] async for item in store.table.scan() if item["pk"].endswith(thread)]

    assert loop.run(left()) == [] and loop.run(spent(store, client.key["id"])) > 0
