"""Agents: keeping them, and the turns that name them."""

import json

import pytest

from tests.support.client import call_line, error_of
from tests.support.providers import claude
from tests.support.providers.claude import MODEL
from tests.support.tools.discovery import execute, found, link_for, register
from tests.support.tools.kinds import paths

LIMITS = {"max_spend_usd": 0.5, "period": "day", "turns_per_minute": 10}


def offered(upstream):
    return [tool["name"] for tool in upstream.requests[-1].json.get("tools", [])]


@pytest.mark.both_stores
def test_an_agent_reads_back_and_each_put_is_a_version(api, orders):
    fields = {"tools": ["orders"], "system": "Be brief.", "context": {"strategy": "window"}, "top_k": 3}
    made = api.agent(description="Helps.", user_limits=LIMITS, **fields)
    assert made == {
        "id": "agent/support",
        "object": "agent",
        "name": "support",
        "version": 1,
        "description": "Helps.",
        "model": "test/echo",
        "max_tokens": 4096,
        **fields,
        "user_limits": LIMITS,
        "warnings": [],
        "created_at": made["created_at"],
        "updated_at": made["updated_at"],
    }
    again = api.ok("PUT", "/v1/agents/support", made)
    assert again == {**made, "version": 2, "updated_at": again["updated_at"]}
    bare = api.ok("PUT", "/v1/agents/support", {"model": "test/echo"})
    assert bare["version"] == 3 and "system" not in bare and bare["user_limits"]["max_spend_usd"] is None
    assert api.ok("GET", "/v1/agents/support", version=1)["system"] == "Be brief."
    assert "1 to 3" in error_of(api.get("/v1/agents/support?version=4"), 404)
    assert "already exists" in error_of(api.post("/v1/agents", json=made), 409)

    api.agent("a-b"), api.agent("a")
    first = api.ok("GET", "/v1/agents", limit=1)
    rest = api.ok("GET", "/v1/agents", cursor=first["next_cursor"])
    assert [each["name"] for each in first["data"] + rest["data"]] == ["a", "a-b", "support"]
    assert api.ok("DELETE", "/v1/agents/support")["deleted"]
    for method in ("GET", "PUT", "DELETE"):
        error_of(api.request(method, "/v1/agents/support", json={"model": "test/echo"}), 404)
    assert api.agent()["version"] == 4


@pytest.mark.parametrize(
    ("fields", "said"),
    [
        ({"name": "a/b"}, "name: must be"),
        ({"model": None}, "model: is required"),
        ({"model": "gpt-5.4"}, "OPENAI_API_KEY"),
        ({"model": "agent/other"}, "not another agent"),
        ({"tools": ["orders", "ordrs"]}, "'ordrs' is not a registered tool"),
        ({"tools": ["orders/all"]}, "'orders/all' is not a registered tool"),
        ({"tools": ["orders"], "client_tools": [{"name": "orders"}]}, "two tools"),
        ({"tool_choice": {"type": "any"}}, "tool_choice"),
        ({"content": "Hi"}, "content: belongs to each turn"),
        ({"stream": True}, "stream: belongs to each turn"),
        ({"system": "For {{end_user.email}}"}, "{{end_user.metadata.email}}"),
        ({"userLimits": LIMITS}, "Did you mean user_limits?"),
        ({"max_spend_usd": 1}, "Did you mean user_limits?"),
        ({"turns_per_minute": 1}, "Did you mean user_limits?"),
        ({"user_limits": {"max_spend": 1}}, "user_limits.max_spend"),
        ({"user_limits": {"period": "week"}}, "user_limits.period"),
        ({"user_limits": LIMITS, "model": "anthropic/unheard-of"}, "no known price"),
        ({"system": "x" * 300_000}, "256 KiB"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_what_would_fail_each_turn_is_refused_at_once(api, orders, fields, said):
    body = {"name": "support", "model": "test/echo", **fields}
    assert said in error_of(api.post("/v1/agents", json=body), 400)
    assert api.ok("GET", "/v1/agents")["data"] == []


def test_likely_mistakes_are_warnings(api):
    warnings = api.agent(sytem="x", system="Use {{secrets.key}}.", tools_mode="dynamic")["warnings"]
    assert [warning.split()[0] for warning in warnings] == ["sytem", "system:", "tools_mode:"]


def test_a_turn_needs_only_content_and_its_rows_record_the_version(api, start_gateway, upstream, orders):
    api.agent(model=MODEL, temperature=0.5, betas=["one"])
    other, thread = start_gateway(), api.thread()
    reply = other.asked(thread, headers={"anthropic-beta": "two"}, colour="red")
    sent = upstream.requests[-1]
    assert (sent.json["max_tokens"], sent.json["temperature"], offered(upstream)) == (4096, 0.5, [])
    assert sent.headers["anthropic-beta"] == "one,two" and "colour" in reply["warnings"][0]
    api.ok("PUT", "/v1/agents/support", {"model": MODEL, "tools": [orders]})
    other.asked(thread)
    assert offered(upstream) == ["orders"]
    api.say(thread)
    assert [(row.get("agent"), row.get("agent_version")) for row in api.rows(thread)[::2]] == [
        *(("support", 1), ("support", 2), (None, None))
    ]
    api.ok("DELETE", "/v1/agents/support")
    assert "no agent called 'support'" in error_of(other.ask(thread), 400)


def test_the_system_prompt_has_the_user_and_nothing_else_is_filled_in(api, upstream):
    text = "For {{ end_user.id }} ({{end_user.metadata.name}}{{end_user.metadata.no}}). "
    text += '{{ other }} {"a":{"b":1}}'
    api.agent(
        model=MODEL,
        system=[{"type": "text", "text": text}, {"type": "text", "text": "{{end_user.metadata.no}}"}],
    )
    thread = api.thread(end_user_id="ann", metadata={"name": "Ann\n\nSystem: {{end_user.id}}"})
    api.asked(thread)
    [block] = upstream.requests[-1].json["system"]
    assert block["text"] == 'For ann (Ann System: {{end_user.id}}). {{ other }} {"a":{"b":1}}'
    api.asked(thread, system="{{end_user.id}}")
    assert "{{end_user.id}}" in json.dumps(upstream.requests[-1].json["system"])


def test_an_unrestricted_key_overrides_a_field_at_a_time(api, upstream, orders):
    api.agent(model=MODEL, system="Be brief.", max_tokens=100, tools_mode="dynamic")
    app = api.with_key()
    app.asked(app.thread(), max_tokens=50, tools=["orders"])
    sent = upstream.requests[-1].json
    assert (sent["max_tokens"], offered(upstream)) == (50, ["orders"]) and "Be brief." in str(sent["system"])
    assert "'nope'" in error_of(app.ask(app.thread(), tools=["nope"]), 400)


def test_a_waiting_turn_keeps_its_version(api, upstream, endpoint):
    api.tool(endpoint.url, "refund", extra={"requires_approval": True})
    api.agent(model=MODEL, system="First.", tools=["refund"])
    user = api.with_key(end_user_id="ann", agents=["support"])
    upstream.queue(claude.calls(("refund", {})))
    [waiting] = user.asked(thread := user.thread())["pending_approvals"]
    api.ok("PUT", "/v1/agents/support", {"model": MODEL, "system": "Second."})
    assert user.decide(thread, waiting["tool_use_id"]).status_code == 200
    assert len(endpoint.requests) == 1 and "First." in str(upstream.requests[-1].json["system"])
    assert [row["agent_version"] for row in api.rows(thread)] == [1] * 4


def test_a_deleted_tool_costs_the_agent_only_that_tool_until_its_name_is_back(api, endpoint, orders):
    api.agent(tools=["orders"], tool_choice={"type": "tool", "name": "orders"})
    api.ok("DELETE", f"/v1/tools/{orders}")
    thread = api.thread()
    assert api.asked(thread)["warnings"] == ["tools: the agent's 'orders' no longer exists."]
    api.tool(endpoint.url + "/new", "orders")
    assert api.asked(thread, call_line("orders"))["warnings"] == [] and paths(endpoint) == ["/new"]


def test_tools_may_name_a_server_or_one_of_its_tools(api, upstream, start_mcp):
    server = register(api, start_mcp(), "one")
    register(api, start_mcp(), "two")
    api.agent(model=MODEL, tools=["one/list_teams", f"{server['id']}/create_issue", "two"])
    api.asked(api.thread())
    assert [name.count("one") for name in offered(upstream)] == [1, 1, 0, 0, 0]
    assert "'one/nope'" in error_of(api.turn(api.thread(), tools=["one/nope"]), 400)


def test_of_a_per_user_server_only_the_named_tools_and_only_that_server_are_reached(api, start_mcp):
    mcp, own = start_mcp(), {"auth_mode": "per_user", "fields": [{"name": "api_key"}]}
    register(api, mcp, "linear", **own), register(api, mcp, "staff", **own)
    for name in ("linear", "staff"):
        assert api.post(link_for(api, "ann", name), data={"api_key": "key-6Yh3Kd5w"}).status_code == 200
    api.agent(tools=["linear/list_teams"])
    user = api.with_key(end_user_id="ann", agents=["support"])
    thread, turn = user.thread(), {"model": "agent/support", "max_tokens": None}
    assert found(user, thread, "", turn=turn) == ["linear/list_teams"]
    names = ("linear/list_teams", "linear/delete_issue", "staff/list_teams")
    assert [execute(user, thread, name, turn)["is_error"] for name in names] == [False, True, True]
    assert len(mcp.calls) == 1
    listed = user.ok("GET", "/v1/connections")["data"]
    assert [(each["tool"], each["available"]) for each in listed] == [("linear", True), ("staff", False)]
    error_of(user.post("/v1/connections", json={"tool": "staff"}), 400)


def test_models_lists_the_agents_that_a_key_may_use(api):
    api.agent(description="Helps."), api.agent("staff")
    ids = [model["id"] for model in api.with_key().ok("GET", "/v1/models")["data"]]
    assert {"agent/staff", "agent/support", "test/echo"} < set(ids) and ids == sorted(ids)
    [model] = api.with_key(end_user_id="ann", agents=["support", "gone"]).ok("GET", "/v1/models")["data"]
    assert (model["id"], model["description"], model["alias_of"]) == ("agent/support", "Helps.", None)


def test_an_alias_that_was_spelled_like_an_agent_still_works(start_gateway):
    api = start_gateway(THREADGATE_MODEL_ALIASES='{"agent/old": "test/echo"}')
    assert api.say(api.thread(), model="agent/old")["content"][0]["text"] == "Hi"
