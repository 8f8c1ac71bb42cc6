"""Who may approve, the log of who did, and the list of all that waits."""

import pytest

from tests.support.client import call_line, error_of, tool_body
from tests.support.tools.discovery import register
from tests.support.tools.kinds import log_of
from threadgate.storage.records.threads.threads import thread_key
from threadgate.storage.sweeping.sweeper import sweep
from threadgate.storage.table.interface import Key, Update

ANYONE = {"requires_approval": True}
OPERATOR = {**ANYONE, "approver": "operator"}


def batch(*names):
    return call_line("qlaud_multi_execute", calls=[{"tool": name} for name in names])


def waiting(reply):
    [call] = reply["pending_approvals"]
    return call["tool_use_id"]


def test_only_an_operator_decides_and_the_log_says_who(api, login, endpoint):
    tool = api.tool(endpoint.url, "refund", extra=OPERATOR)
    api.agent(tools=[tool]), login.register(api)
    app, ann = api.with_key(name="backend"), {"end_user_id": "alice"}
    users = [api.with_key(**ann), api.with_key(**ann, agents=["support"]), login.client(api)]
    thread = app.thread(**ann)
    for operator, approve in [(app, True), (api, False)]:
        reply = users[2].asked(thread, call_line("refund"))
        assert reply["pending_approvals"][0]["approver"] == "operator"
        for user in users:
            for verdict in (True, False):
                assert "Only an operator" in error_of(user.decide(thread, waiting(reply), verdict), 403)
        assert operator.decide(thread, waiting(reply), approve).status_code == 200
    denied, approved = log_of(api, tool)
    assert approved["approval"] == {
        "approved": True,
        "key_id": app.key["id"],
        "key_name": "backend",
        "end_user_id": None,
        "by_operator": True,
    }
    assert (denied["approval"]["approved"], denied["approval"]["key_id"]) == (False, "key_master")
    assert (denied["ok"], denied["request"], len(endpoint.requests)) == (False, None, 1)


def test_by_default_the_user_may(api, endpoint):
    tool, user = api.tool(endpoint.url, extra=ANYONE), api.with_key(end_user_id="ann")
    user.decide(thread := user.thread(), waiting(user.say(thread, batch("lookup"))))
    [entry] = log_of(api, tool)
    assert entry["ok"] and (entry["approval"]["end_user_id"], entry["approval"]["by_operator"]) == (
        "ann",
        False,
    )


def test_a_users_approval_never_carries_an_operators_call(api, endpoint, start_mcp):
    own, user = api.tool(endpoint.url, "own", extra=ANYONE), api.with_key(end_user_id="ann")
    api.tool(endpoint.url, "refund", {"type": "object", "required": ["amount"]}, OPERATOR)
    register(api, mcp := start_mcp(), **OPERATOR)
    thread = user.thread()
    for line in (batch("own", "refund"), batch("linear/list_teams")):
        error_of(user.decide(thread, waiting(user.say(thread, line))), 403)
    call = waiting(user.say(thread, call_line("own"), tools=[own]))
    api.ok("PUT", f"/v1/tools/{own}", tool_body(endpoint.url, "own") | OPERATOR)
    assert "was changed" in user.decide(thread, call).text and endpoint.requests == mcp.calls == []


def test_nor_when_the_thread_became_untrusted_while_it_waited(api, endpoint):
    api.tool(endpoint.url + "/own", "own", extra=ANYONE)
    api.tool(endpoint.url + "/post", "post", extra={"requires_approval": "after_untrusted"})
    api.tool(endpoint.url + "/pay", "pay", extra={**OPERATOR, "requires_approval": "after_untrusted"})
    user = api.with_key(end_user_id="ann")
    call = waiting(user.say(thread := user.thread(), batch("post") + "\n" + batch("own", "pay")))
    assert "only an operator" in user.decide(thread, call).text
    assert [request.path for request in endpoint.requests] == ["/post", "/own"]


@pytest.mark.both_stores
def test_all_that_waits_is_listed_newest_first_until_it_is_settled(api, store, loop, endpoint):
    api.agent(tools=[api.tool(endpoint.url, extra=OPERATOR)])
    threads = [api.thread(end_user_id=f"user {number}") for number in range(6)]
    replies = [api.asked(thread, call_line(n=1)) for thread in threads]
    own = {"client_tools": [{"name": "ask"}], "client_tool_mode": "pause"}
    api.say(api.thread(), call_line("ask"), **own)
    api.decide(threads[0], waiting(replies[0])), api.cancel(threads[1]), api.asked(threads[2])
    api.ok("DELETE", f"/v1/threads/{threads[3]}")
    first = api.ok("GET", "/v1/approvals", limit=1)
    assert first["has_more"] and first["data"] == [
        {
            "thread_id": threads[5],
            "end_user_id": "user 5",
            "agent": "support",
            "untrusted_source": None,
            **replies[5]["pending_approvals"][0],
            "created_at": first["data"][0]["created_at"],
        }
    ]
    rest = api.ok("GET", "/v1/approvals", limit=1, cursor=first["next_cursor"])
    assert ([each["thread_id"] for each in rest["data"]], rest["has_more"]) == ([threads[4]], False)

    pause = Key(thread_key(store.account, threads[4]).pk, "pause")
    loop.run(store.table.write(Update(pause, {"by_account": None, "rank": None})))  # as first released
    assert len(api.ok("GET", "/v1/approvals")["data"]) == 1
    loop.run(sweep(store, 30))
    assert len(api.ok("GET", "/v1/approvals")["data"]) == 2
