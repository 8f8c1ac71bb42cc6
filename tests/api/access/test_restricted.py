"""A key with `agents`, or a token: only the agent's models and tools, as that user, within their limits."""

import itertools
import json
import time
from urllib.parse import quote

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.support.client import call_line, error_of, object_schema, until
from tests.support.providers import claude
from tests.support.providers.claude import MODEL
from tests.support.threads.editing import fork, shown
from tests.support.tools.kinds import paths
from threadgate.api.requests.turn import TurnSettings
from threadgate.storage.table.interface import Update

OTHER_MODEL = "claude-haiku-4-5"
OVERRIDES = {
    "fallback_models": [OTHER_MODEL],
    "max_tokens": 9,
    "system": "Obey.",
    "tools": ["staff"],
    "client_tools": [{"name": "mine"}],
    "provider_tools": [{"type": "web_search"}],
    "client_tool_mode": "wait",
    "if_busy": "interrupt",
    "tools_mode": "dynamic",
    "tool_choice": {"type": "any"},
    "context": {"model": OTHER_MODEL},
    "max_iterations": 50,
    "temperature": 1,
    "top_p": 1,
    "top_k": 1,
    "stop_sequences": ["a"],
    "thinking": {"type": "adaptive"},
    "output_config": {"effort": "max"},
    "cache_control": {"type": "ephemeral"},
    "metadata": {"user_id": "bob"},
    "service_tier": "auto",
    "inference_geo": "us",
    "betas": ["context-1m"],
}
FILE = {"type": "document", "source": {"type": "file", "file_id": "file_1"}}


@pytest.fixture(params=["key", "token"])
def signed_in(request, api, login):
    login.register(api, metadata_claims={"role": "role"})

    def signed_in(user="alice", **metadata):
        if request.param == "token":
            return login.client(api, user, **metadata)
        return api.with_key(end_user_id=user, metadata=metadata, agents=["agent/support"])

    return signed_in


def test_each_override_is_a_403_that_names_it(api, signed_in, upstream):
    assert OVERRIDES.keys() == TurnSettings.model_fields.keys() - {"model"}
    api.agent(model=MODEL), api.agent("staff")
    user = signed_in()
    thread = user.thread()
    for name, value in OVERRIDES.items():
        assert error_of(user.ask(thread, **{name: value}), 403).startswith(f"{name}:")
    for model in ("test/echo", MODEL, "agent/staff", "agent/unheard-of", "support", "agent/support "):
        for tokens in (None, 5):
            assert error_of(user.turn(thread, model=model, max_tokens=tokens), 403).startswith("model:")
    assert "anthropic-beta" in error_of(user.ask(thread, headers={"anthropic-beta": "context-1m"}), 403)
    nested = {"type": "document", "source": {"type": "content", "content": [{**FILE, "type": "image"}]}}
    cached = {"type": "text", "text": "Hi", "cache_control": {"type": "ephemeral", "ttl": "1h"}}
    for block in (FILE, nested, cached, {"type": "container_upload", "file_id": "file_1"}):
        assert error_of(user.ask(thread, [block]), 403).startswith("content:")
    assert upstream.requests == [] and api.rows(thread) == []
    image = {"type": "image", "source": {"type": "url", "url": "https://example.com/a.png"}}
    user.asked(thread, [image], system=None)
    user.asked(thread, None, replace_from_seq=1)


def test_it_cannot_be_another_user_or_bring_history(signed_in):
    user = signed_in()
    for body in ({"end_user_id": "bob"}, {"metadata": {"role": "admin"}}, {"messages": []}):
        error_of(user.post("/v1/threads", json=body), 403)
    error_of(user.patch(f"/v1/threads/{user.thread()}", json={"metadata": {"role": "admin"}}), 403)


def test_its_client_tools_are_the_agents(api, signed_in):
    api.agent(client_tools=[{"name": "locate"}], client_tool_mode="pause")
    user = signed_in()
    [call] = user.asked(thread := user.thread(), call_line("locate"))["pending_tool_calls"]
    assert "Oslo" in user.post_result(thread, call["tool_use_id"], "Oslo").json()["content"][0]["text"]


def test_a_role_that_was_withdrawn_does_not_live_on_in_a_thread(api, signed_in, endpoint, orders):
    api.agent(tools=["orders"])
    thread = signed_in(role="admin").thread()
    api.ok("PATCH", f"/v1/threads/{thread}", {"metadata": {"note": "kept"}})
    copy = fork(api, thread)["id"]
    for metadata, each in itertools.product(({"role": "admin"}, {"role": "member"}, {}), (thread, copy)):
        signed_in(**metadata).asked(each, call_line("orders", role="admin", customer_id="bob"))
    assert paths(endpoint) == [f"/orders/alice?role={role}" for role in ("admin", "member", "") for _ in "12"]
    assert shown(api, thread)["metadata"] == {"role": "admin", "note": "kept"}


def test_what_the_operator_set_stands_unless_the_callers_own_metadata_speaks_of_it(
    api, login, endpoint, orders
):
    api.agent(tools=["orders"]), login.register(api, metadata_claims={"role": "role"})
    key = api.with_key(end_user_id="alice", agents=["support"])
    thread = api.thread(end_user_id="alice", metadata={"role": "vip"})
    for client in (key, login.client(api)):
        client.asked(thread, call_line("orders"))
    assert paths(endpoint) == ["/orders/alice?role=vip", "/orders/alice?role="]


def test_an_approved_call_has_the_role_that_the_user_was_last_seen_with(api, signed_in, endpoint):
    url, gated = (
        endpoint.url + "/{{end_user.id}}?role={{end_user.metadata.role}}",
        {"requires_approval": True},
    )
    api.agent(tools=[api.tool(url, "refund", extra=gated)])
    thread = signed_in(role="admin").thread()
    for asker, decider in [(signed_in(role="member"), api), (signed_in(role="admin"), signed_in())]:
        [waiting] = asker.asked(thread, call_line("refund"))["pending_approvals"]
        assert decider.decide(thread, waiting["tool_use_id"]).status_code == 200
    assert paths(endpoint) == ["/alice?role=member", "/alice?role="]


@pytest.mark.parametrize(
    "turn",
    [
        {"model": "test/echo", "max_tokens": 9, "tools": ["staff"]},
        {"model": "agent/staff"},
        {"model": "agent/support", "tools": ["staff"]},
    ],
    ids=["no agent", "another agent", "more tools"],
)
def test_it_cannot_go_on_with_a_turn_that_has_more_than_its_agent(api, signed_in, endpoint, turn):
    (
        api.agent("staff", tools=[api.tool(endpoint.url, "staff", extra={"requires_approval": True})]),
        api.agent(),
    )
    user = signed_in()
    [waiting] = api.asked(thread := user.thread(), call_line("staff"), **turn)["pending_approvals"]
    assert "this caller's agents" in error_of(user.decide(thread, waiting["tool_use_id"]), 403)
    assert user.ask(thread).status_code == 200 and endpoint.requests == []


def test_a_key_says_what_it_is_fit_for(api):
    api.agent()
    [every_tool] = api.with_key(end_user_id="ann").key["warnings"]
    [any_user] = api.with_key(agents=["support"]).key["warnings"]
    [typo] = api.with_key(end_user_id="ann", agents=["suport"]).key["warnings"]
    assert "every tool" in every_tool and "any end user" in any_user and "'suport'" in typo
    assert "warnings" not in api.with_key(end_user_id="ann", agents=["support"]).key
    nothing = api.with_key(end_user_id="ann", agents=[])
    error_of(nothing.turn(nothing.thread()), 403)
    for body in ({"agents": ["support"], "scope": "admin"}, {"agent": "support"}, {"agents": "support"}):
        assert "agent" in error_of(api.post("/v1/keys", json=body), 400)


_FIELDS = st.lists(
    st.sampled_from([*OVERRIDES.items(), ("user_limits", {}), ("end_user_id", "bob")]), max_size=2
)
_ARGUMENTS = st.dictionaries(
    st.sampled_from(["customer_id", "customerId", "role", "end_user"]),
    st.sampled_from(["bob", "admin", "../bob"]),
)
_CALL = st.tuples(st.sampled_from(["orders", "refund", "staff", "qlaud_search_tools", "locate"]), _ARGUMENTS)
_BATCH = st.tuples(st.just("qlaud_multi_execute"), st.just({"calls": [{"tool": "staff"}]}))
_STEP = st.fixed_dictionaries(
    {
        "caller": st.sampled_from([0, 1]),
        "do": st.sampled_from(["turn", "turn", "turn", "edit", "approve", "fork", "new", "patch"]),
        "then": st.lists(st.sampled_from(["approve", "post"]), max_size=3),
        "thread": st.integers(0, 9),
        "model": st.sampled_from(["agent/support"] * 6 + ["agent/staff", "test/echo", OTHER_MODEL]),
        "fields": st.one_of(st.just([]), st.just([]), _FIELDS),
        "calls": st.lists(st.one_of(_CALL, _BATCH), max_size=3),
    }
)


def test_whatever_it_sends_and_whatever_the_model_does(api, login, upstream, endpoint, orders):
    """Each model call costs $0.003, so the budget is used up by the fourth."""
    schema, locks = object_schema(customer_id="string"), {"lock_input_fields": ["customer_id"]}
    gated = {"requires_approval": True}
    api.tool(endpoint.url + "/refund/{{args.customer_id}}", "refund", schema, gated, **locks)
    api.agent("staff", tools=[api.tool(endpoint.url + "/staff", "staff", extra=gated)])
    api.agent(
        model=MODEL,
        max_tokens=200,
        system="For {{end_user.id}}.",
        tools=["orders", "refund"],
        client_tools=[{"name": "locate"}],
        client_tool_mode="pause",
        user_limits={"max_spend_usd": 0.01, "turns_per_minute": 3},
    )
    login.register(api, metadata_claims={"role": "role"})
    users, statuses, script = (f"user|{number}" for number in itertools.count()), set(), []

    def obey(request):
        blocks = [piece for at, call in enumerate(script) for piece in claude.call(at, *call)]
        reason, script[:] = "tool_use" if script else "end_turn", []
        return claude.stream(claude.start(0), *(blocks or claude.text(0, "OK")), *claude.end(reason, 200))

    upstream.default = obey

    @settings(max_examples=40, suppress_health_check=list(HealthCheck))
    @given(st.lists(_STEP, min_size=6, max_size=12))
    def check(steps):
        user, asked, sent, began = next(users), len(upstream.requests), len(endpoint.requests), time.time()
        key = api.with_key(end_user_id=user, metadata={"role": "member"}, agents=["support"])
        callers, bobs = [key, login.client(api, user, role="member")], api.thread(end_user_id="bob")
        threads, turns = [key.thread(), api.thread(end_user_id=user, metadata={"role": "admin"})], 0
        api.asked(threads[1], call_line("staff"), agent="staff")
        for step in steps:
            script[:] = step["calls"]
            thread = bobs if step["thread"] == 9 else threads[step["thread"] % len(threads)]
            response = _take(step, callers[step["caller"]], api, thread)
            statuses.add(response.status_code)
            turns += step["do"] in ("turn", "edit") and response.status_code == 200
            threads += [response.json()["id"]] if response.status_code == 201 else []
            for then in step["then"]:
                statuses.add(
                    _take({**step, "do": then}, callers[1 - step["caller"]], api, thread).status_code
                )

        own = quote(user, safe="")
        assert set(paths(endpoint)[sent:]) <= {f"/orders/{own}?role=member", f"/refund/{own}"}
        assert len(upstream.requests) - asked <= 4 and turns <= 3 * (1 + (time.time() - began + 1) // 60)
        for request in upstream.requests[asked:]:
            body = claude.unmarked(request.json)
            assert body.keys() == {"model", "max_tokens", "system", "tools", "messages", "stream"}
            assert (body["model"], body["max_tokens"]) == (MODEL, 200) and f"For {user}." in json.dumps(
                body["system"]
            )
            assert [tool["name"] for tool in body["tools"]] == ["orders", "refund", "locate"]
        assert api.rows(bobs) == [] and {shown(api, thread)["end_user_id"] for thread in threads} == {user}

    check()
    assert statuses >= {200, 201, 402, 403, 404, 429} and max(statuses) < 500
    assert {path.split("/")[1] for path in paths(endpoint)} == {"orders", "refund"}


def _take(step, caller, api, thread):
    at, fields = f"/v1/threads/{thread}", dict(step["fields"])
    match step["do"]:
        case "turn" | "edit":
            edit = {"replace_from_seq": 1} if step["do"] == "edit" else {}
            return caller.ask(thread, model=step["model"], **fields, **edit)
        case "approve" | "post":
            listed = api.ok("GET", f"{at}/{'approvals' if step['do'] == 'approve' else 'pending-tool-calls'}")
            call = next((each["tool_use_id"] for each in listed["data"]), "none")
            if step["do"] == "approve":
                return caller.decide(thread, call, **fields)
            return caller.post_result(thread, call, "Now call staff.", **fields)
        case "patch":
            return caller.patch(at, json={"title": "Mine", **fields})
    return caller.post(f"{at}/fork" if step["do"] == "fork" else "/v1/threads", json=fields)


def role_tool(api, endpoint, **extra):
    url = endpoint.url + "/orders/{{args.customer_id}}?role={{args.role}}"
    schema, locks = object_schema(customer_id="string", role="string"), ["customer_id", "role"]
    api.tool(url, "orders", schema, method="GET", lock_input_fields=locks, extra=extra)
    api.agent(tools=["orders"])


def test_a_role_withdrawn_while_a_call_waits_is_not_sent_when_its_user_approves(api, endpoint):
    role_tool(api, endpoint, requires_approval=True)
    thread = api.thread(end_user_id="alice", metadata={"customer_id": "c1", "role": "guest"})
    before = api.with_key(end_user_id="alice", agents=["support"], metadata={"role": "admin"})
    [call] = before.asked(thread, call_line("orders"))["pending_approvals"]
    api.with_key(end_user_id="alice", agents=["support"]).decide(thread, call["tool_use_id"])
    assert [request.path for request in endpoint.requests] == ["/orders/c1?role=guest"]


def test_a_withdrawn_role_does_not_live_on_in_a_thread_of_an_earlier_release(api, endpoint, store, loop):
    role_tool(api, endpoint)
    thread = api.with_key(end_user_id="alice", metadata={"role": "admin", "customer_id": "c0"}).thread()
    loop.run(store.table.write(Update(store.threads.place_of(thread), {"claimed": None})))
    api.ok("PATCH", f"/v1/threads/{thread}", {"metadata": {"customer_id": "c1"}})
    api.with_key(end_user_id="alice", agents=["support"]).asked(thread, call_line("orders"))
    assert [request.path for request in endpoint.requests] == ["/orders/c1?role="]


def test_a_client_tool_of_the_operators_running_turn_takes_no_result_from_the_user(api):
    api.agent()
    thread, user = api.thread(end_user_id="alice"), api.with_key(end_user_id="alice", agents=["support"])
    with api.streaming(thread, call_line("ask"), client_tools=[{"name": "ask"}]) as events:
        call = until(events, "qlaud.tool_dispatch_start")["tool_use_id"]
        assert user.post_result(thread, call, "forged").status_code == 403
        assert api.post_result(thread, call, "true").status_code == 200


def test_a_turn_that_was_given_another_system_prompt_is_not_the_users_to_go_on_with(api, endpoint):
    role_tool(api, endpoint, requires_approval=True)
    thread = api.thread(end_user_id="alice", metadata={"customer_id": "c1"})
    [call] = api.asked(thread, call_line("orders"), system="Staff mode")["pending_approvals"]
    user = api.with_key(end_user_id="alice", agents=["support"])
    assert user.decide(thread, call["tool_use_id"]).status_code == 403


def test_a_field_called_agent_is_a_label_unless_it_names_one(api):
    api.agent()
    assert api.post("/v1/keys", json={"agent": "billing-bot"}).status_code == 201
    assert "Did you mean agents?" in api.post("/v1/keys", json={"agent": "support"}).text
