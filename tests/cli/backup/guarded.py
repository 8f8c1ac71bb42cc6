"""One of each thing that format 3 added, made through the API, and the check that each still holds."""

from tests.support.client import Api, call_line, error_of
from tests.support.threads.populated import assert_holds

PASSPHRASE = "the passphrase of format 3"
PRICES = {"THREADGATE_MODEL_PRICES": '{"test/echo": {"input": 1000, "output": 1000}}'}


def populate(api, login):
    """Returns what `assert_continues` needs, as JSON. No tool sends a request."""
    gate = {"requires_approval": "after_untrusted"}
    api.tool("http://127.0.0.1:1/", "page", {"type": "object", "required": ["never"]})
    api.tool("http://127.0.0.1:1/", "pay", extra={**gate, "approver": "operator"})
    api.agent(system="First.")
    api.ok("PUT", "/v1/agents/support", {"model": "test/echo", "tools": ["page", "pay"]})
    api.agent("poor", user_limits={"max_spend_usd": 0.000001, "turns_per_minute": 100})
    login.register(api)
    limits = {"agents": ["support", "poor"], "max_spend_usd": 50, "period": "month", "expires_at": 10**13}
    first = api.with_key(end_user_id="mira", metadata={"role": "member"}, **limits).key
    user = Api(api.url, secret := api.ok("POST", f"/v1/keys/{first['id']}/rotate")["secret"])
    user.asked(user.thread(), agent="poor")
    user.asked(thread := user.thread(), call_line("page"))
    [call] = user.asked(thread, call_line("pay"))["pending_approvals"]
    api.say(api.thread(end_user_id="gone"))
    api.ok("DELETE", "/v1/end-users/gone")
    paths = [
        "agents",
        "agents/support?version=1",
        "issuers",
        "approvals",
        "keys",
        "usage?from_ms=0&to_ms=" + "9" * 13,
    ]
    paths += [f"threads/{thread}", f"threads/{thread}/messages"]
    reads = {f"/v1/{path}": api.ok("GET", f"/v1/{path}") for path in paths}
    return {
        "old": first["secret"],
        "new": secret,
        "thread": thread,
        "call": call["tool_use_id"],
        "reads": reads,
    }


def assert_continues(api, made, sweep):
    assert_holds({path: api.ok("GET", path) for path in made["reads"]}, made["reads"])
    user, thread = Api(api.url, made["new"]), made["thread"]
    error_of(Api(api.url, made["old"]).get("/v1/threads"), 401)
    error_of(user.turn(thread), 403)
    error_of(user.ask(user.thread(), agent="poor"), 402)
    error_of(user.decide(thread, made["call"]), 403)
    assert api.decide(thread, made["call"], False).status_code == 200
    assert user.asked(thread, call_line("pay"))["pending_approvals"][0]["untrusted_source"]["name"] == "page"
    assert api.ok("PUT", "/v1/agents/support", {"model": "test/echo"})["version"] == 3
    sweep()
    users = [each["end_user_id"] for each in api.ok("GET", "/v1/usage", from_ms=0)["by_end_user"]]
    assert set(users) == {"mira", None}
