"""Every route, with every kind of caller. A new route fails here until it has a row."""

import re

import pytest

from tests.support.client import Api, call_line
from tests.support.tools import kinds
from threadgate.api.apps import routes_of

CALLERS = ("admin", "standard", "bound", "restricted", "token", "none")
OK = "ok"
"""It got past every check of who it is. What it sent may still be wrong, or name something that is gone."""

ANYONE = (OK, OK, OK, OK, OK, OK)
ADMIN = (OK, 403, 403, 403, 403, 401)
SIGNED_IN = (OK, OK, OK, OK, OK, 401)
UNRESTRICTED = (OK, OK, OK, 403, 403, 401)
HAS_A_USER = (OK, 403, OK, OK, OK, 401)
THREAD = (OK, 404, OK, OK, OK, 401)
"""On a thread of the user whom the bound key, the restricted key and the token are for."""
OTHERS_THREAD = (OK, 404, 404, 404, 404, 401)

TABLE = {
    ANYONE: """
        GET /, GET /console, GET /console/{path}, GET /healthz, GET /openapi.json, GET /v1/builtins,
        GET /v1/catalog,
        GET /v1/files/{id}, GET /connect/callback, GET /connect/{token}, POST /connect/{token}""",
    ADMIN: """
        POST /v1/keys, GET /v1/keys, PATCH /v1/keys/{id}, DELETE /v1/keys/{id}, POST /v1/keys/{id}/rotate,
        GET /v1/keys/{id}/usage, GET /v1/usage, POST /v1/billing/credits, GET /v1/billing/balance,
        POST /v1/agents, GET /v1/agents, GET /v1/agents/{name}, PUT /v1/agents/{name},
        DELETE /v1/agents/{name},
        POST /v1/issuers, GET /v1/issuers, GET /v1/issuers/{name}, PUT /v1/issuers/{name},
        DELETE /v1/issuers/{name}, DELETE /v1/end-users/{id}, GET /v1/approvals,
        POST /v1/tools, GET /v1/tools, GET /v1/tools/{id}, PUT /v1/tools/{id}, DELETE /v1/tools/{id},
        PATCH /v1/tools/{id}/config, POST /v1/tools/{id}/rotate-secret, GET /v1/tools/{id}/invocations,
        POST /v1/tools/{id}/test,
        POST /v1/credentials, GET /v1/credentials, GET /v1/credentials/{id}, PATCH /v1/credentials/{id},
        PUT /v1/credentials/{id}, DELETE /v1/credentials/{id},
        POST /v1/mcp-servers, GET /v1/mcp-servers, GET /v1/mcp-servers/{id}, PATCH /v1/mcp-servers/{id},
        DELETE /v1/mcp-servers/{id}, POST /v1/mcp-servers/{id}/refresh""",
    SIGNED_IN: """
        POST /v1/threads, GET /v1/threads, DELETE /v1/threads/empty, GET /v1/search, GET /v1/models,
        GET /v1/models/{id}, POST /v1/messages, POST /v1/messages/count_tokens, POST /v1/chat/completions,
        POST /v1/responses, POST /v1/conversations, POST /v1/mcp/{agent}, POST /v1/ui/chat/{agent},
        GET /v1/ui/chat/{agent}/{id}, GET /v1/ui/chat/{agent}/{id}/stream,
        POST /v1/ui/chat/{agent}/{id}/cancel, POST /v1/responses/{id}""",
    UNRESTRICTED: """
        GET /v1/mcp-catalog, POST /v1/tools/search, POST /v1/tools/schemas, POST /v1/tools/execute""",
    HAS_A_USER: "POST /v1/connections, GET /v1/connections, DELETE /v1/connections/{name}",
    THREAD: """
        GET /v1/threads/{id}, PATCH /v1/threads/{id}, DELETE /v1/threads/{id}, POST /v1/threads/{id}/fork,
        GET /v1/threads/{id}/messages, GET /v1/threads/{id}/messages/{seq}, POST /v1/threads/{id}/messages,
        GET /v1/threads/{id}/approvals, POST /v1/threads/{id}/approvals/{call}, GET /v1/threads/{id}/context,
        GET /v1/threads/{id}/pending-tool-calls, POST /v1/threads/{id}/tool-results/{call},
        POST /v1/threads/{id}/cancel, GET /v1/threads/{id}/stream, GET /v1/threads/{id}/search,
        GET /v1/results/resolve, GET /v1/responses/{id}, DELETE /v1/responses/{id},
        POST /v1/responses/{id}/cancel, GET /v1/responses/{id}/input_items, GET /v1/conversations/{id},
        POST /v1/conversations/{id}, DELETE /v1/conversations/{id}, GET /v1/conversations/{id}/items,
        POST /v1/conversations/{id}/items, GET /v1/conversations/{id}/items/{item},
        DELETE /v1/conversations/{id}/items/{item}""",
}
ROWS = {route.strip(): row for row, routes in TABLE.items() for route in routes.split(",")}
BODY = {
    "model": "agent/support",
    "content": "Hi",
    "title": "A title",
    "approve": True,
    "output": "Done",
    "tool": "none",
}


@pytest.fixture
def api(start_gateway):
    return start_gateway(THREADGATE_SEARCH="on")


def test_every_route_has_one_row():
    assert sum(len(routes.split(",")) for routes in TABLE.values()) == len(ROWS)
    assert ROWS.keys() == {f"{route.method} {route.path_format}" for route in routes_of()}


def test_each_caller_gets_what_its_row_says(api, login, endpoint):
    api.tool(endpoint.url, "refund", extra={"requires_approval": True})
    kinds.pipeline(api, kinds.http(endpoint.url, spec={"result": {"store": {"ttl": "1h"}}}), name="keep")
    api.agent(tools=["refund", "keep"], client_tools=[{"name": "locate"}], client_tool_mode="pause")
    login.register(api)
    bound = {"end_user_id": "alice"}
    others = [api.with_key(), api.with_key(**bound), api.with_key(**bound, agents=["support"])]
    clients = dict(zip(CALLERS, [api, *others, login.client(api), Api(api.url, "")], strict=True))

    def send(client, route, user):
        method, path = route.split()
        values = {"seq": "1", "path": "", "id": "none", "agent": "support"}
        query = {"q": "words", "ref": ""}
        if ROWS[route] == THREAD:
            values["id"] = thread = api.thread(end_user_id=user)
            if "{call}" in path or "{seq}" in path or "/results/" in path:
                turn = api.asked(thread, "\n".join(map(call_line, ("keep", "refund", "locate"))))
                [waiting] = turn["pending_approvals" if "approvals" in path else "pending_tool_calls"]
                values["call"] = waiting["tool_use_id"]
            if "/responses/" in path or "{item}" in path:
                made = api.ok(
                    "POST", "/v1/responses", {"model": "test/echo", "input": "Hi", "conversation": thread}
                )
                values |= {"item": made["output"][0]["id"]} if "{item}" in path else {"id": made["id"]}
            if "/results/" in path:
                api.cancel(thread)
                query["ref"] = re.search(r"res_\w+", str(api.rows(thread)))[0]
        path = re.sub(r"\{(\w+)\}", lambda name: values.get(name[1], "none"), path)
        status = client.request(method, path, json=BODY, params=query).status_code
        assert status < 500, route
        # Whatever a thread's route names is there, so only a refusal can be the cause of a failure.
        is_refused = status >= 400 if ROWS[route] == THREAD else status in (401, 403)
        return status if is_refused else OK

    for route, row in ROWS.items():
        assert (route, *(send(clients[name], route, "alice") for name in CALLERS)) == (route, *row)
        if row == THREAD:
            assert (route, *(send(clients[name], route, "bob") for name in CALLERS)) == (
                route,
                *OTHERS_THREAD,
            )
