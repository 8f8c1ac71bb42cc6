"""OpenAI's Agents SDK, with a function of its own beside a tool of the gateway's."""

import asyncio

import agents
import openai
import pytest

from tests.support.client import call_line
from tests.support.providers import claude
from tests.support.sdks import AGENT, paths

agents.set_tracing_disabled(True)


@agents.function_tool
def weather(city: str) -> str:
    """Today's."""
    return f"Sunny in {city}"


def agent_on(api, *tools):
    client = openai.AsyncOpenAI(base_url=f"{api.url}/v1", api_key=api.headers["x-api-key"])
    return client, agents.Agent("Helper", tools=[*tools], model=agents.OpenAIResponsesModel(AGENT, client))


@pytest.mark.parametrize("way", ["history", "session", "conversation", "streamed"])
def test_a_run_with_both_kinds_of_tool(api, shop, upstream, way):
    api.ok("PUT", "/v1/agents/support", {"model": claude.MODEL, "tools": ["lookup"]})
    thought = claude.stream(
        claude.start(),
        *claude.thinking(0, "Hm", "signed"),
        *claude.call(1, "weather", {"city": "Oslo"}),
        *claude.end("tool_use"),
    )
    upstream.queue(claude.calls(("lookup", {"user_id": "bob"})), thought, claude.says("Done"))

    async def run():
        client, agent = agent_on(api.with_key(end_user_id="alice"), weather)
        session = agents.OpenAIConversationsSession(openai_client=client)
        kept = {
            "session": {"session": session},
            "conversation": {"conversation_id": (await client.conversations.create()).id},
        }.get(way, {})
        if way == "streamed":
            result = agents.Runner.run_streamed(agent, "Go")
            assert [event async for event in result.stream_events()]
        else:
            result = await agents.Runner.run(agent, "Go", **kept)
        assert result.final_output == "Done"
        await agents.Runner.run(
            agent, "More" if kept else [*result.to_input_list(), {"role": "user", "content": "More"}], **kept
        )
        if way == "session":
            assert (await session.pop_item())["content"][0]["text"] == "OK"
            assert (await session.get_items())[-1]["content"][0]["text"] == "More"

    asyncio.run(run())
    assert paths(shop) == ["/orders/alice"]
    for request in upstream.requests[2:]:
        assert all(word in request.body.decode() for word in ("shipped", "Sunny in Oslo", "signed"))


def test_a_run_asks_its_own_callback_for_an_approval(api, shop):
    config = {"type": "mcp", "server_label": "threadgate", "server_url": api.url}
    served = agents.HostedMCPTool(config, on_approval_request=lambda request: {"approve": True})
    _, agent = agent_on(api.with_key(end_user_id="alice", agents=["support"]), served)
    assert "shipped" in asyncio.run(agents.Runner.run(agent, call_line("refund"))).final_output
    assert paths(shop) == ["/refunds/alice"]


def test_a_session_that_drops_some_ids_keeps_a_message_whole_and_once(api, upstream):
    api.agent(model=claude.MODEL)
    frames = [
        *claude.thinking(0, "Hm", "signed"),
        *claude.text(1, "One moment"),
        *claude.call(2, "weather", {"city": "Oslo"}),
    ]
    upstream.queue(claude.stream(claude.start(), *frames, *claude.end("tool_use")))

    async def run():
        client, agent = agent_on(api, weather)
        session = agents.OpenAIConversationsSession(openai_client=client)
        for text in ("Go", "More"):
            await agents.Runner.run(agent, text, session=session)

    asyncio.run(run())
    for request in upstream.requests[1:]:
        assert [block["type"] for block in request.json["messages"][1]["content"]] == [
            "thinking",
            "text",
            "tool_use",
        ]
