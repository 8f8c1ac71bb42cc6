"""A successful call of every route, which leaves one of each thing behind."""

import json
import re
from contextlib import closing
from types import SimpleNamespace

from tests.support.client import Api, call_line, eventually, tool_body, until
from tests.support.issuer import Login
from tests.support.providers import claude
from tests.support.stub import DROP
from tests.support.threads.rejoining import rejoin, rejoined, up_to
from tests.support.tools import kinds

_KEY_FIELDS = [{"name": "api_key", "label": "API key"}]


def tour(api, loop, upstream, endpoint, mcp):
    """Returns the ids of what is left."""
    for path in (
        "/healthz",
        "/openapi.json",
        "/v1/builtins",
        "/v1/models",
        "/v1/mcp-catalog",
        "/v1/models/test/echo",
        "/v1/catalog",
    ):
        api.ok("GET", path)
    api.ok("DELETE", "/v1/threads/empty")
    made = SimpleNamespace()
    _tools(api, made, endpoint)
    _connectors(api, made, mcp)
    _threads(api, made, upstream)
    _keys(api, made)
    _agents(api, made)
    made.file = loop.run(api.gateway.store.files.put(b"\x89PNG\r\n\x1a\n", 3600)).id
    assert api.get(f"/v1/files/{made.file}").status_code == 200
    return made


def _tools(api, made, endpoint):
    url = endpoint.url
    made.credentials = [kinds.credential(api, name, "bearer", token="sk-4Rt8Bn1c")["name"] for name in "abc"]
    api.ok("PATCH", "/v1/credentials/a", {"data": {"token": "sk-2Wp7Zs0f"}})
    api.ok("PUT", "/v1/credentials/a", {"data": {"token": "sk-6Hd3Kq9v"}})
    api.ok("GET", "/v1/credentials/a")
    api.ok("GET", "/v1/credentials")
    api.ok("DELETE", f"/v1/credentials/{made.credentials.pop()}")

    made.gated = api.tool(url, "refund", extra={"requires_approval": True})
    lookup, hook = api.tool(url, lock_input_fields=["user_id"]), kinds.webhook(api, url, "hook")["id"]
    steps = kinds.pipeline(api, kinds.http(url, spec={"result": {"store": {"ttl": "1h"}}}), name="steps")
    made.tools = [lookup, hook, steps]
    api.ok("POST", "/v1/tools", tool_body(url, "other"), dry_run=True)
    api.ok("PUT", f"/v1/tools/{lookup}", tool_body(url, lock_input_fields=["user_id"], timeout_ms="900"))
    api.ok("PATCH", f"/v1/tools/{lookup}/config", {"method": "PUT"})
    api.ok("POST", f"/v1/tools/{hook}/rotate-secret")
    api.fire(lookup)
    api.ok("POST", "/v1/tools/search", {"intent": "lookup"})
    api.ok("POST", "/v1/tools/schemas", {"tools": ["lookup"]})
    api.ok("POST", "/v1/tools/execute", {"calls": [{"tool": "hook"}]})
    api.fire(lookup, {"user_id": "x" * 5000}, end_user_id="ann")
    made.ref = re.search(r"res_[\w-]+", json.dumps(api.fire(steps)["output"]))[0]
    api.ok("GET", "/v1/results/resolve", ref=made.ref)
    for path in ("", f"/{hook}", f"/{lookup}/invocations"):
        api.ok("GET", f"/v1/tools{path}")
    api.ok("DELETE", f"/v1/tools/{api.tool(url, 'doomed')}")


def _connectors(api, made, mcp):
    def register(name, **fields):
        return api.ok("POST", "/v1/mcp-servers", {"name": name, "server_url": mcp.url, **fields}, 201)["id"]

    made.servers = [register("shared"), register("own", auth_mode="per_user", fields=_KEY_FIELDS)]
    made.connector, path = "own", f"/v1/mcp-servers/{made.servers[0]}"
    api.ok("PATCH", path, {"requires_approval": ["delete_issue"]})
    api.ok("POST", f"{path}/refresh")
    api.ok("GET", path)
    api.ok("GET", "/v1/mcp-servers")
    api.ok("POST", f"/v1/tools/{made.servers[0]}/test", {"tool": "list_teams"})
    api.ok("DELETE", f"/v1/mcp-servers/{register('doomed')}")
    link = api.ok("POST", "/v1/connections", {"tool": "own", "end_user_id": "ann"}, 201)
    assert api.post(link["connect_url"], data={"api_key": "key-6Yh3Kd5w"}).status_code == 200
    api.ok("GET", "/v1/connections", end_user_id="ann")
    api.ok("DELETE", "/v1/connections/own", end_user_id="ann")


def _threads(api, made, upstream):
    made.threads = [api.thread(end_user_id="ann"), api.thread()]
    thread, path = made.threads[0], f"/v1/threads/{made.threads[0]}"
    api.ok("PATCH", path, {"metadata": {"plan": "pro"}})
    api.turn(thread, call_line(), tools=made.tools, stream=True)
    api.turn(thread, call_line("refund"), tools=[made.gated], stream=True)
    api.ok("GET", f"{path}/context")
    [waiting] = api.ok("GET", f"{path}/approvals")["data"]
    api.decide(thread, waiting["tool_use_id"])
    for stream in (False, True):
        upstream.queue(claude.stream(claude.start(), *claude.text(0, "Half"), DROP))
        api.turn(thread, model=claude.MODEL, stream=stream)
    api.say(thread, "marzipan", model=claude.MODEL)
    with Api(api.url).streaming(thread, call_line("locate"), client_tools=[{"name": "locate"}]) as events:
        api.post_result(thread, until(events, "qlaud.tool_dispatch_start")["tool_use_id"], "Oslo")
        until(events, "qlaud.done")
    with (
        Api(api.url).streaming(thread, call_line("locate"), client_tools=[{"name": "locate"}]) as events,
        rejoined(Api(api.url), thread) as frames,
    ):
        seen = up_to(frames, "qlaud.tool_dispatch_start")
        api.cancel(thread)
        assert rejoin(api, thread, seen[0].id).status_code == 200
    assert rejoin(api, thread).status_code == 204
    api.turn(
        thread, call_line("locate"), client_tools=[{"name": "locate"}], client_tool_mode="pause", stream=True
    )
    [pending] = api.ok("GET", f"{path}/pending-tool-calls")["data"]
    api.post_result(thread, pending["tool_use_id"], "Oslo")
    api.say(fork := api.ok("POST", f"{path}/fork", {"title": "Another way"}, 201)["id"], replace_from_seq=1)
    api.ok("GET", f"/v1/threads/{fork}/messages", include="superseded")
    eventually(lambda: api.ok("GET", "/v1/search", q="marzipan")["data"])
    for read in ("/v1/threads", path, f"{path}/messages", f"{path}/messages/2", f"{path}/search?q=marzipan"):
        api.ok("GET", read)
    api.ok("DELETE", f"/v1/threads/{api.thread()}")
    made.paused = api.thread()
    [waiting] = api.say(made.paused, call_line("refund"), tools=[made.gated])["pending_approvals"]
    made.call = waiting["tool_use_id"]


def _keys(api, made):
    made.keys = [api.with_key(**fields).key["id"] for fields in ({}, {"end_user_id": "ann"}, {})]
    api.ok("PATCH", f"/v1/keys/{made.keys[0]}", {"max_spend_usd": 5})
    api.ok("POST", f"/v1/keys/{made.keys[0]}/rotate")
    api.ok("DELETE", f"/v1/keys/{made.keys.pop()}")
    api.ok("POST", "/v1/billing/credits", {"amount_usd": 50})
    for path in ("/v1/keys", "/v1/keys/key_master/usage", "/v1/usage", "/v1/billing/balance"):
        api.ok("GET", path)


def _agents(api, made):
    made.agents = [api.agent(name, tools=["refund"])["name"] for name in ("support", "sales", "doomed")]
    limits = {"max_spend_usd": 1, "period": "day", "turns_per_minute": 60}
    api.ok("PUT", "/v1/agents/support", {"model": "test/echo", "tools": ["refund"], "user_limits": limits})
    api.ok("DELETE", f"/v1/agents/{made.agents.pop()}")
    with closing(Login()) as login:
        made.issuers = [
            login.register(api, name=name, audience=name, user_prefix=f"{name}:")["name"] for name in "abc"
        ]
        api.ok("PUT", "/v1/issuers/a", login.body(name="a", metadata_claims={"role": ["app", "role"]}))
        api.ok("DELETE", f"/v1/issuers/{made.issuers.pop()}")
        user = login.client(api, "zoe")
        user.asked(user.thread(), call_line("refund"))
    for path in ("agents", "agents/support", "issuers", "issuers/a", "approvals", "models", "usage"):
        api.ok("GET", f"/v1/{path}")
    api.ok("DELETE", "/v1/end-users/zoe")
