"""Limits for each end user, and a key's period, expiry and rotation."""

import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import pytest

from tests.support.client import Api, error_of
from tests.support.providers import claude
from tests.support.providers.claude import MODEL
from threadgate.storage.records.money import ledger
from threadgate.storage.records.threads import lease

CALL = 150_000
"""What each model call costs, in micros."""


@pytest.fixture(autouse=True)
def costly(upstream):
    upstream.default = lambda _: claude.stream(
        claude.start(0), *claude.text(0, "A"), *claude.end("end_turn", 10_000)
    )


@pytest.fixture
def clock(monkeypatch):
    """Stops the clock at a time in UTC."""

    def stop_at(text):
        now = datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()
        monkeypatch.setattr(time, "time", lambda: now)
        monkeypatch.setattr(time, "time_ns", lambda: int(now) * 10**9)

    return stop_at


def restricted(api, user="alice", **fields):
    return api.with_key(end_user_id=user, agents=["support", "sales"], **fields)


def status(client, **fields):
    return client.ask(client.thread(), **fields).status_code


@pytest.mark.both_stores
def test_50_turns_at_once_overshoot_a_users_budget_by_at_most_one_call(
    api, start_gateway, login, monkeypatch
):
    monkeypatch.setattr(lease, "LEASE_SECONDS", 3600)
    api.agent(model=MODEL, max_tokens=10_000, user_limits={"max_spend_usd": 1})
    login.register(api)
    other = start_gateway()
    clients = [restricted(api), restricted(other), login.client(other)]
    work = [(clients[number % 3], clients[0].thread()) for number in range(50)]
    with ThreadPoolExecutor(50) as pool:
        replies = [*pool.map(lambda job: job[0].ask(job[1]), work)]
    assert {reply.status_code for reply in replies} == {200, 402}
    while status(clients[2]) == 200:  # what the holds of refused turns kept back is still there
        pass
    [spent] = api.ok("GET", "/v1/usage")["by_end_user"]
    assert (spent["end_user_id"], spent["cost_micros"]) == ("alice", 7 * CALL)
    fresh = restricted(api)
    assert "This user's budget of $1" in error_of(fresh.ask(fresh.thread()), 402)
    assert status(restricted(api, "bob")) == 200


def test_a_budget_is_for_one_agent_and_holds_for_any_key_and_in_mid_turn(api, upstream, endpoint):
    tool = api.tool(endpoint.url, extra={"requires_approval": True})
    for name in ("support", "sales"):
        api.agent(name, model=MODEL, tools=[tool], user_limits={"max_spend_usd": 0.0001})
    thread = api.thread(end_user_id="alice")
    upstream.queue(claude.calls(("lookup", {})))
    [waiting] = api.asked(thread)["pending_approvals"]
    error_of(api.decide(thread, waiting["tool_use_id"]), 402)
    assert [api.ask(thread, agent=name).status_code for name in ("support", "sales")] == [402, 200]
    assert [status(api), status(api)] == [200, 200]  # there is no end user to count for
    nameless = api.with_key(agents=["support"])
    assert [status(nameless), status(nameless)] == [200, 402]


@pytest.mark.parametrize(
    ("period", "expected"), [("day", [200, 200]), ("month", [402, 200]), ("total", [402, 402])]
)
@pytest.mark.parametrize("whose", ["user", "key"])
def test_a_period_starts_again_at_midnight_in_utc(api, store, loop, clock, whose, period, expected):
    limit = {"max_spend_usd": 0.1, "period": period}
    api.agent(model=MODEL, user_limits=limit if whose == "user" else None)
    user = restricted(api, **(limit if whose == "key" else {}))
    clock("2031-01-30T23:59:59")
    assert [status(user), status(user)] == [200, 402]
    for moment, wanted in zip(("2031-01-31T00:00:00", "2031-02-01T00:00:00"), expected, strict=True):
        clock(moment)
        assert status(user) == wanted
    [meter] = [item for item in loop.run(store.table.scan_page(None))[0] if item["sk"] == "meter"]
    assert sum(name.startswith("spent") for name in meter) <= 3


def test_a_new_period_counts_what_was_spent_in_it(api, clock):
    limits = {"max_spend_usd": 0.25}
    api.agent(model=MODEL), api.agent("sales", model=MODEL, user_limits=limits)
    user = restricted(api, max_spend_usd=9)
    for day in ("2031-01-01", "2031-01-02", "2031-01-02"):
        clock(day)
        status(user, agent="sales")
    api.ok("PUT", "/v1/agents/sales", {"model": MODEL, "user_limits": limits | {"period": "day"}})
    assert [status(user, agent="sales") for _ in "12"] == [200, 402]
    changed = api.ok("PATCH", f"/v1/keys/{user.key['id']}", {"max_spend_usd": 0.4, "period": "day"})
    assert changed["period"] == "day" and [status(user), status(user)] == [200, 402]


@pytest.mark.both_stores
def test_turns_a_minute_hold_across_keys_and_instances(api, start_gateway):
    api.agent(user_limits={"turns_per_minute": 4})
    clients = [restricted(api), restricted(start_gateway())]
    work = [(clients[number % 2], clients[0].thread()) for number in range(12)]
    with ThreadPoolExecutor(12) as pool:
        replies = [*pool.map(lambda job: job[0].ask(job[1]), work)]
    assert sorted(reply.status_code for reply in replies) == [200] * 4 + [429] * 8
    assert sum(len(api.rows(thread)) for _, thread in work) == 8 and status(restricted(api, "bob")) == 200


def test_retry_after_is_when_a_turn_leaves_the_minute_and_refusals_and_repeats_are_free(
    api, store, loop, clock
):
    api.agent(user_limits={"turns_per_minute": 2})
    user, again = restricted(api), {"idempotency-key": "first"}
    clock("2031-01-01T00:00:50")
    user.asked(thread := user.thread(), headers=again)
    clock("2031-01-01T00:01:10")
    assert user.ask(thread, headers=again).status_code == status(user) == 200
    for _ in range(3):
        refused = user.ask(thread)
        assert "2 turns a minute" in error_of(refused, 429) and refused.headers["retry-after"] == "40"
    clock("2031-01-01T00:01:50")
    assert [status(user), status(user)] == [200, 429]
    for minute in range(10, 40):
        clock(f"2031-01-01T00:{minute}:00")
        user.asked(thread)
    [item] = [item for item in loop.run(store.table.scan_page(None))[0] if "#turns#" in item["pk"]]
    assert len(item) < 26


def test_a_tools_rate_limit_may_be_each_users_own(api, endpoint):
    limit = {"rate_limit_per_minute": 1, "rate_limit_scope": "end_user"}
    tool = api.tool(endpoint.url, extra=limit)
    fired = [api.fire(tool, end_user_id=user)["ok"] for user in ("ann", "ann", "bob", None, None)]
    assert fired == [True, False, True, True, False]
    assert api.ok("GET", f"/v1/tools/{tool}")["rate_limit_scope"] == "end_user"


@pytest.mark.both_stores
def test_usage_is_told_by_agent_and_by_end_user(api, monkeypatch):
    api.agent(model=MODEL), api.agent("sales", model=MODEL)
    for user, agent in [("alice", "support")] * 3 + [("bob", "sales"), ("alice", "sales")]:
        status(restricted(api, user), agent=agent)
    api.say(api.thread())
    now = int(time.time() * 1000)
    for period in ({"from_ms": 0}, {"from_ms": now - 600_000, "to_ms": now + 600_000}):
        usage = api.ok("GET", "/v1/usage", **period)
        agents = [(each["agent"], each["cost_micros"] // CALL) for each in usage["by_agent"]]
        users = [(each["end_user_id"], each["request_count"]) for each in usage["by_end_user"]]
        assert agents == [("support", 3), ("sales", 2), (None, 0)]
        assert users == [("alice", 4), ("bob", 1), (None, 1)]
    monkeypatch.setattr(ledger, "MAX_USER_DAYS", 0)
    assert api.ok("GET", "/v1/usage", from_ms=0)["by_end_user"] is None


def test_a_key_expires(api, clock):
    user = api.with_key(expires_at="2031-01-01T02:00:00+02:00")
    assert user.key["expires_at"] == 1924992000000 and user.thread()
    clock("2031-01-01")
    assert "expired" in error_of(user.get("/v1/threads"), 401)
    api.ok("PATCH", f"/v1/keys/{user.key['id']}", {"expires_at": None})
    assert user.thread() and "has passed" in api.with_key(expires_at=1924992000000).key["warnings"][0]
    for body in ({"expires_at": 1924992000}, {"expires_at": "2031-01-01"}, {"expires_in": 60}, {"ttl": 60}):
        assert "expires_at" in error_of(api.post("/v1/keys", json=body), 400)


@pytest.mark.both_stores
def test_a_rotated_key_keeps_its_id_threads_and_spend(api, store, loop):
    old = api.with_key(max_spend_usd=0.1)
    old.say(thread := old.thread(), model=MODEL)
    at = f"/v1/keys/{old.key['id']}"
    rotated = api.ok("POST", f"{at}/rotate")
    assert rotated["id"] == old.key["id"] and rotated["secret"].startswith(rotated["prefix"])
    error_of(old.get("/v1/threads"), 401)
    loop.run(store.keys.touch(old.key["secret"]))  # as a request that was under way would
    error_of(old.get("/v1/threads"), 401)
    new = Api(api.url, rotated["secret"])
    assert len(new.rows(thread)) == 2 and new.turn(thread, model=MODEL).status_code == 402
    assert len(api.ok("GET", "/v1/keys")["keys"]) == 1
    with ThreadPoolExecutor(4) as pool:
        raced = [*pool.map(lambda each: api.request(*each), [("POST", f"{at}/rotate"), ("DELETE", at)] * 2)]
    for secret in [rotated["secret"], *(reply.json().get("secret") for reply in raced)]:
        error_of(Api(api.url, secret or "").get("/v1/threads"), 401)
    assert "revoked" in error_of(api.post(f"{at}/rotate"), 400)


def test_a_bound_key_can_be_restricted_later_and_then_stays_so(api):
    api.agent()
    user = api.with_key(end_user_id="ann", max_spend_usd=2)
    at = f"/v1/keys/{user.key['id']}"
    assert api.ok("PATCH", at, {"agents": ["support"]})["max_spend_usd"] == 2
    assert user.turn(user.thread()).status_code == 403 and status(user) == 200
    assert "stays restricted" in error_of(api.patch(at, json={"agents": None}), 400)


def test_a_turn_that_is_refused_before_its_model_does_not_use_up_the_rate(api):
    api.agent(user_limits={"turns_per_minute": 2, "max_spend_usd": 0})
    user = api.with_key(end_user_id="alice", agents=["support"])
    assert [user.ask(user.thread()).status_code for _ in range(4)] == [402] * 4
