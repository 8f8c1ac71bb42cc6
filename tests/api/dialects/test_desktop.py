"""The routes that qlaud's desktop app uses beside threads and messages."""

import httpx

from tests.support.client import call_line
from tests.support.providers import claude
from tests.support.sdks import paths


def test_only_the_callers_own_empty_threads_are_deleted(api):
    app, ann = api.with_key(), api.with_key(end_user_id="ann")
    api.thread(), app.thread(), app.thread(), ann.thread(), app.say(used := app.thread())
    assert [each.ok("DELETE", "/v1/threads/empty")["deleted"] for each in (api, app, ann, app)] == [
        1,
        2,
        1,
        0,
    ]
    assert [thread["id"] for thread in api.ok("GET", "/v1/threads", limit=200)["data"]] == [used]


def test_the_runtimes_max_iterations_counts_and_the_most_is_500(api, upstream, endpoint):
    upstream.default = lambda request: claude.calls(("lookup", {}))
    turn = api.say(
        api.thread(),
        call_line(),
        model=claude.MODEL,
        tools=[api.tool(endpoint.url)],
        qlaud_runtime={"max_iterations": 3},
    )
    assert (turn["iterations"], turn["warnings"]) == (3, [])
    assert api.agent(max_iterations=999)["max_iterations"] == 500


def test_the_meta_tools_work_without_a_model(api, shop):
    ann = api.with_key(end_user_id="ann")
    assert ann.ok("POST", "/v1/tools/search", {"intent": "lookup"})["results"][0]["name"] == "lookup"
    [schema] = ann.ok("POST", "/v1/tools/schemas", {"tools": ["lookup"]})["schemas"]
    assert [*schema["input_schema"]["properties"]] == ["order"]
    for name, fails in (("lookup", False), ("refund", True)):
        [result] = ann.ok(
            "POST", "/v1/tools/execute", {"calls": [{"tool": name, "args": {"user_id": "bob"}}]}
        )["results"]
        assert result["is_error"] is fails
    assert paths(shop) == ["/orders/ann"]
    assert ann.post("/v1/tools/execute", json={"calls": "lookup"}).status_code == 400


def test_the_catalog_has_prices_and_for_a_restricted_key_only_its_agents(api, shop):
    [sonnet] = [m for m in api.ok("GET", "/v1/catalog")["models"] if m["slug"] == f"anthropic/{claude.MODEL}"]
    assert sonnet["hosts"] == [{"provider": "anthropic", "input_per_mtok_usd": 3, "output_per_mtok_usd": 15}]
    assert {"function-calling", "vision"} <= {*sonnet["capabilities"]}
    assert [m["slug"] for m in api.with_key(agents=["support"]).ok("GET", "/v1/catalog")["models"]] == [
        "agent/support"
    ]


def test_without_a_key_the_catalog_has_nothing_that_the_operator_named(start_gateway):
    api = start_gateway(THREADGATE_MODEL_ALIASES=f'{{"secret-project": "{claude.MODEL}"}}')
    api.agent("secret-agent")
    public = httpx.get(f"{api.url}/v1/catalog", trust_env=False)
    assert claude.MODEL in public.text and "secret-" not in public.text
    assert "secret-project" in api.get("/v1/catalog").text
