"""How often a turn goes to AWS."""

import asyncio
import re
from contextlib import ExitStack

import pytest

from tests.support.client import call_line, eventually
from tests.support.providers import claude
from tests.support.providers.claude import MODEL
from tests.support.threads.rejoining import rejoined, up_to
from threadgate.api import rejoined as rejoined_module
from threadgate.storage.records.threads import lease


@pytest.fixture
def store_kind():
    return "dynamodb"


@pytest.fixture
def calls(ministack, monkeypatch):
    """Each call to AWS, with how many others had to end, one after another, before it began."""
    monkeypatch.setattr(lease, "WATCH_SECONDS", 60)  # a turn adds a read for each second that it lasts
    made, ended, real = [], [0], ministack.aws.call

    async def counted(service, operation, **request):
        depth = max(ended) + 1
        made.append((operation, depth))
        await asyncio.sleep(0.01)  # so that calls which start together overlap
        try:
            return await real(service, operation, **request)
        finally:
            ended.append(depth)

    def start():
        made.clear()
        ended[:] = [0]
        return made

    monkeypatch.setattr(ministack.aws, "call", counted)
    return start


@pytest.mark.parametrize("with_tools", [False, True])
def test_a_turn_takes_two_round_trips_before_the_model_and_five_calls_in_all(
    api, upstream, endpoint, calls, with_tools
):
    client, tools = api.with_key(), [api.tool(endpoint.url)] if with_tools else None
    thread = client.thread()
    client.say(thread, model=MODEL)
    made, before = calls(), []
    upstream.queue(lambda request: before.extend(made) or claude.says("Hi"))
    client.say(thread, model=MODEL, tools=tools)
    expected = [("batch_get_item", 1), ("query", 2), ("update_item", 2), *[("get_item", 2)] * with_tools]
    assert sorted(before) == sorted(expected)
    assert made[len(before) :] == [("transact_write_items", 3), ("transact_write_items", 4)]


def test_an_agents_turn_from_a_token_takes_three_with_every_limit_on(api, upstream, endpoint, login, calls):
    api.tool(endpoint.url), login.register(api), api.ok("POST", "/v1/billing/credits", {"amount_usd": 5})
    limits = {"max_spend_usd": 1, "period": "day", "turns_per_minute": 10}
    api.agent(model=MODEL, tools=["lookup"], client_tools=[{"name": "locate"}], user_limits=limits)
    user = login.client(api)
    user.asked(thread := user.thread())
    made, before, fetched = calls(), [], len(login.requests)
    upstream.queue(lambda request: before.extend(made) or claude.says("Hi"))
    user.asked(thread)
    second = [("get_item", 2), ("query", 2), *[("update_item", 2)] * 2]
    assert sorted(before) == sorted([("batch_get_item", 1), *second, *[("update_item", 3)] * 2])
    assert len(login.requests) == fetched


@pytest.mark.parametrize("is_rejoined", [False, True])
def test_only_a_turn_that_is_rejoined_writes_its_events(
    api, upstream, endpoint, ministack, monkeypatch, is_rejoined
):
    monkeypatch.setattr(lease, "WATCH_SECONDS", 0.01)
    monkeypatch.setattr(lease, "RENEW_SECONDS", 600)
    monkeypatch.setattr(rejoined_module, "OPEN_SECONDS", 0)
    thread, gate, tools = api.thread(), upstream.gate(), [api.tool(endpoint.url)]
    written, looks, real = [], [], ministack.aws.call

    async def noted(service, operation, **request):
        if operation == "get_item":
            looks.append(request)
        elif operation not in ("query", "batch_get_item"):
            keys = re.findall(rf"thread#{thread}'}}, 'sk': {{'S': '([a-z]+)", str(request))
            written.append(sorted(keys))
        return await real(service, operation, **request)

    monkeypatch.setattr(ministack.aws, "call", noted)
    upstream.queue(claude.held(gate))
    with api.streaming(thread, model=MODEL, tools=tools) as events, ExitStack() as stack:
        if is_rejoined:
            up_to(stack.enter_context(rejoined(api, thread)), "content_block_delta")
        eventually(lambda: len(looks) > 5)
        gate.open()
        list(events)
    if is_rejoined:
        assert (written[2], written[-1]) == (["log", "thread"], ["log", "row", "thread"])
    else:
        assert written == [["thread"], ["row", "thread"], ["row", "thread"]]


def test_a_warm_instance_does_not_call_kms(api, endpoint, calls):
    tool, thread = api.tool(endpoint.url, secrets={"key": "a-sealed-secret"}), api.thread()
    decrypts = []
    for _ in range(2):
        made = calls()
        api.say(thread, call_line(), tools=[tool])
        decrypts.append([operation for operation, _ in made].count("decrypt"))
    assert decrypts == [1, 0]
