"""A near miss of a field that limits a key or a tool is refused. Any other unknown field gets a warning."""

import pytest

from tests.support.client import error_of, tool_body
from tests.support.tools.kinds import http, pipeline_body

pytestmark = pytest.mark.sqlite_only

URL = "https://shop.example/orders"
OF_KEYS = {
    "end_user_id": ["endUserId", "end_user", "user_id", "End-User-ID", "end_usr_id", "customer_id"],
    "max_spend_usd": ["max_spend", "maxSpendUsd", "max_budget", "spend_limit", "max_cost", "max_spnd_usd"],
}
OF_TOOLS = {
    "requires_approval": ["require_approval", "requiresApproval", "needs_approval", "approval_required"],
    "lock_input_fields": ["lock_input_field", "lockInputFields", "locked_fields", "lock_fields", "locks"],
    "rate_limit_per_minute": ["rate_limit", "rateLimitPerMinute", "rate_limit_per_min", "rpm"],
    "auth_mode": ["authMode", "per_user"],
}
OF_KEYS["end_user_id"] += ["external_user_id", "bound_user", "end_usr"]
OF_KEYS["max_spend_usd"] += ["max_spent", "credit_limit", "usd_limit", "max_cost_cents"]
OF_TOOLS["requires_approval"] += ["approval_mode", "needs_review", "confirm_before_run"]


def misses(table):
    return [(name, field) for field, names in table.items() for name in names]


def test_a_near_miss_on_a_key_is_refused(api):
    key = api.with_key().key["id"]
    for name, field in misses(OF_KEYS):
        made = api.post("/v1/keys", json={name: 5})
        changed = api.patch(f"/v1/keys/{key}", json={"max_spend_usd": None, name: 5})
        for said in (error_of(made, 400), error_of(changed, 400)):
            assert said.startswith(f"{name}: ") and f"Did you mean {field}?" in said
    assert "limits.max_spend_usd" in error_of(
        api.post("/v1/keys", json={"limits": {"max_spend_usd": 5}}), 400
    )
    bind = {"max_spend_usd": 1, "end_user_id": "ann"}
    assert "end_user_id: cannot be changed" in error_of(api.patch(f"/v1/keys/{key}", json=bind), 400)
    assert len(api.ok("GET", "/v1/keys")["keys"]) == 1


def test_a_near_miss_on_a_tool_or_server_is_refused_wherever_it_stands(api):
    at, body = f"/v1/tools/{api.tool(URL)}", tool_body(URL, "other")
    for name, field in misses(OF_TOOLS):
        for response in (
            api.post("/v1/tools", json={**body, name: True}),
            api.put(at, json={**body, name: True}),
            api.post("/v1/tools", json=tool_body(URL, "other", **{name: "true"})),
            api.post("/v1/tools", json={"name": "other", "webhook_url": URL, name: True}),
            api.patch(at + "/config", json={name: "true"}),
            api.post("/v1/mcp-servers", json={"name": "other", "server_url": URL, name: True}),
            api.patch("/v1/mcp-servers/mcp_1", json={name: True}),
        ):
            said = error_of(response, 400)
            assert f"{name}: " in said and f"Did you mean {field}" in said
    assert "input_schema?" in error_of(api.post("/v1/tools", json={**body, "inputSchema": {}}), 400)
    assert len(api.ok("GET", "/v1/tools")["data"]) == 1


def test_a_limit_in_the_wrong_place_is_refused(api):
    inside = api.post("/v1/tools", json=tool_body(URL, requires_approval="true"))
    assert "requires_approval, beside config" in error_of(inside, 400)
    at = f"/v1/tools/{api.tool(URL)}/config"
    assert "beside config" in error_of(api.patch(at, json={"requires_approval": True}), 400)
    assert "PUT" in error_of(api.patch(at, json={"config": {}, "requires_approval": True}), 400)


def test_any_other_unknown_field_is_a_warning(api):
    key = api.ok("POST", "/v1/keys", {"nmae": "x", "team": 1, "endUserId": None}, 201)
    assert key["warnings"][0] == "nmae is not used. Did you mean name?" and len(key["warnings"]) == 2
    tool = api.ok("POST", "/v1/tools", {**tool_body(URL), "descripton": "x", "timeout_ms": 5}, 201)
    assert tool["warnings"] == [
        "timeout_ms is not used here. It belongs inside config.",
        "descripton is not used. Did you mean description?",
    ]


def test_what_was_read_can_be_sent_back_and_a_config_keeps_its_own_fields(api):
    key = api.with_key(end_user_id="ann").key["id"]
    [read] = api.ok("GET", "/v1/keys")["keys"]
    assert "warnings" not in api.ok("PATCH", f"/v1/keys/{key}", {**read, "max_spend_usd": 2})
    at = "/v1/tools/" + api.tool(URL + "?most={{config.rate_limit}}", rate_limit="5")
    read = api.ok("GET", at)
    assert api.ok("PUT", at, read)["warnings"] == api.ok("PATCH", at + "/config", read)["warnings"] == []


def test_a_near_miss_within_a_group_or_a_step_is_refused(api):
    assert "limits.max_spend: " in error_of(api.post("/v1/keys", json={"limits": {"max_spend": 5}}), 400)
    grouped = {**tool_body(URL), "options": {"require_approval": True}}
    assert "options.require_approval: " in error_of(api.post("/v1/tools", json=grouped), 400)
    gated = pipeline_body(http(URL, requires_approval=True))
    assert "steps[0].call.requires_approval: " in error_of(api.post("/v1/tools", json=gated), 400)


def test_a_word_that_only_resembles_a_limit_is_a_warning(api):
    key = api.ok("POST", "/v1/keys", {"suspended": False, "labels": {"user": "ann"}}, 201)
    assert len(key["warnings"]) == 2
