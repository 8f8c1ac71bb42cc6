"""An agent's tools as an MCP server, through the `mcp` package."""

import asyncio

import httpx2
import pytest
from mcp import Client, MCPError
from mcp.client.streamable_http import streamable_http_client

from tests.support.sdks import paths
from tests.support.tools import kinds


def use(api, work, mode="auto", **headers):
    async def run():
        http = httpx2.AsyncClient(
            headers={"authorization": f"Bearer {api.headers['x-api-key']}", **headers}, trust_env=False
        )
        async with (
            http,
            Client(
                streamable_http_client(f"{api.url}/v1/mcp/support", http_client=http), mode=mode
            ) as client,
        ):
            return await work(client)

    return asyncio.run(run())


@pytest.mark.parametrize(("mode", "version"), [("auto", "2026-07-28"), ("legacy", "2025-11-25")])
def test_it_lists_and_calls_and_cannot_beat_a_lock_or_an_approval(api, shop, login, mode, version):
    async def work(client):
        [tool] = (await client.list_tools()).tools
        assert (client.protocol_version, tool.name, [*tool.input_schema["properties"]]) == (
            version,
            "lookup",
            ["order"],
        )
        with pytest.raises(MCPError, match="approval"):
            await client.call_tool("refund", {})
        assert (await client.call_tool("lookup", {"order": {}})).is_error
        return await client.call_tool("lookup", {"user_id": "bob", "USER_ID": "bob"})

    login.register(api)
    assert use(login.client(api), work, mode, **{"x-end-user-id": "bob"}).structured_content == {
        "status": "shipped"
    }
    use(api, work, mode, **{"x-end-user-id": "carol"})
    assert paths(shop) == ["/orders/alice", "/orders/carol"]
    assert kinds.log_of(api, api.ok("GET", "/v1/tools")["data"][-1]["id"])[0]["end_user_id"] == "carol"


def test_a_servers_tools_get_names_with_no_slash_and_one_gated_after_untrusted_content_is_hidden(
    api, endpoint, start_mcp
):
    api.ok("POST", "/v1/mcp-servers", {"name": "linear", "server_url": start_mcp().url}, 201)
    api.tool(endpoint.url, "send", extra={"requires_approval": "after_untrusted"})
    api.agent(tools=["linear/list_teams", "send"])

    async def work(client):
        [tool] = (await client.list_tools()).tools
        return tool.name, (await client.call_tool(tool.name, {})).is_error

    name, failed = use(api, work)
    assert name.startswith("linear_list_teams") and not failed


def test_headers_must_agree_with_the_body_and_there_is_no_stream_to_open(api, shop):
    meta = {
        "io.modelcontextprotocol/protocolVersion": "2026-07-28",
        "io.modelcontextprotocol/clientCapabilities": {},
    }
    body = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "lookup", "_meta": meta}}
    headers = {"mcp-protocol-version": "2026-07-28", "mcp-method": "tools/call", "mcp-name": "other"}
    assert api.post("/v1/mcp/support", json=body, headers=headers).json()["error"]["code"] == -32020
    assert api.get("/v1/mcp/support").status_code == 405 and not shop.requests


def test_a_page_of_another_origin_is_refused(start_gateway):
    api = start_gateway(THREADGATE_CORS_ORIGINS="https://a.test")
    api.agent()
    ping = {"jsonrpc": "2.0", "id": 1, "method": "ping"}
    statuses = [
        api.post("/v1/mcp/support", json=ping, headers={"origin": origin}).status_code
        for origin in ("https://a.test", "https://b.test")
    ]
    assert statuses == [200, 403]
