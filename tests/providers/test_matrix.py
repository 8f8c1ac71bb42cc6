"""Every option to every family. Each request is held to its vendor's SDK, and to what the model refuses.

Bedrock's Converse has a matrix of its own, in shapes/test_converse_request.py.
"""

import json
from typing import NamedTuple

import pytest

from tests.support.client import error_of
from tests.support.providers import validity, vendors


class Takes(NamedTuple):
    """From pydantic-ai's profiles and LiteLLM's table, and written apart from the gateway's own rows."""

    efforts: str = ""
    """With `none` if thinking can be turned off, and `budget` and `adaptive` if it takes those."""
    max_output: int = 10**9
    max_temperature: float | None = 2
    refuses: str = ""


ALL = "low medium high xhigh max"
BUDGETED = Takes("none budget", 64_000, 1, "both sampling+thinking forced+budget")
ADAPTIVE = Takes(f"none adaptive {ALL}", 128_000, None)
UNSTOPPABLE = Takes(f"adaptive {ALL}", 128_000, None, "forced")
GPT_6 = Takes(ALL, 128_000, None, "stop")
MODELS = {
    "claude-3-5-haiku-20241022": Takes("", 8192, 1, "schema"),
    "claude-sonnet-4-20250514": Takes("none budget", 64_000, 1, "schema sampling+thinking forced+budget"),
    "claude-haiku-4-5": BUDGETED,
    "claude-opus-4-5": BUDGETED._replace(efforts="none budget low medium high"),
    "claude-sonnet-4-6": BUDGETED._replace(
        efforts="none budget adaptive low medium high max", max_output=128_000
    ),
    "claude-opus-4-8": ADAPTIVE,
    "claude-haiku-5-5": ADAPTIVE._replace(refuses="max+off"),
    "claude-sonnet-5-5": Takes(f"between_tools adaptive {ALL}", 128_000, None, "forced max+off"),
    "claude-fable-5-2": UNSTOPPABLE,
    vendors.BEDROCK: BUDGETED,
    "bedrock/global.anthropic.claude-opus-5-5": UNSTOPPABLE,
    vendors.VERTEX_CLAUDE: BUDGETED,
    "vertex/claude-opus-4-7@default": ADAPTIVE,
    "azure/claude-opus-5-5": UNSTOPPABLE,
    "openrouter/anthropic/claude-haiku-4.5": BUDGETED,
    "openrouter/~anthropic/claude-sonnet-latest": Takes(ALL, 128_000, None, "forced"),
    "gpt-3.5-turbo": Takes("", 4096, 2, "schema"),
    "gpt-4o-mini": Takes("", 16_384),
    "gpt-4o-search-preview": Takes("", 16_384, None, "tools"),
    "o3": Takes("low medium high", 100_000, None, "stop"),
    "gpt-5-mini": Takes("minimal low medium high", 128_000, None, "stop"),
    "gpt-5-pro": Takes("high", 272_000, None),
    "gpt-5.1": Takes("none low medium high", 128_000, 2, "stop sampling+thinking"),
    "gpt-5.4-mini": Takes("none low medium high xhigh", 128_000, 2, "stop sampling+thinking"),
    "gpt-5.6": Takes(f"none {ALL}", 128_000, 2, "sampling+thinking sampling+default"),
    "gpt-6.2-sol": GPT_6,
    "azure/gpt-6.2-sol": GPT_6,
    "azure/gpt-5.2-pro": Takes("medium high xhigh", 128_000, None),
    "openrouter/openai/gpt-6.2-sol": GPT_6._replace(efforts=f"budget {ALL}"),
    "google/gemini-2.0-flash": Takes("", 8192, 2, "format+tools"),
    "google/gemini-2.5-pro": Takes("budget", 65_536, 2, "format+tools"),
    "gemini/gemini-2.5-flash": Takes("none low medium high", 65_536, 2, "format+tools"),
    "vertex/gemini-3.5-flash": Takes("minimal low medium high", 65_536),
    "google/gemini-3.1-pro-preview": Takes("low medium high", 65_536),
    "google/gemini-4-neon": Takes("low medium high xhigh", 1_048_576),
    "google/gemma-3-27b-it": Takes("", 8192, 2, "tools schema system"),
    "deepseek-v4-flash": Takes("none low high max", 393_216, 2, "schema forced+thinking"),
    "kimi-k2.6": Takes("none low medium high max", max_temperature=None, refuses="forced"),
    "kimi-k3": Takes("low high max", max_temperature=None, refuses="named"),
    "moonshot-v1-8k": Takes("none", max_temperature=1, refuses="forced"),
    "grok-4.3": Takes("none low medium high", refuses="stop"),
    "grok-4.7": Takes("low medium high xhigh", refuses="stop"),
    "grok-4.20-reasoning": Takes(refuses="stop"),
    "mistral-small-latest": Takes("none high", max_temperature=1.5),
    "mistral-large-latest": Takes("low medium high", max_temperature=1.5),
    "codestral-latest": Takes(max_temperature=1.5),
    "qwen-plus": Takes("none budget", 16_384, 1.99, "schema forced+thinking"),
    "MiniMax-M3": Takes(max_temperature=1, refuses="schema"),
    "groq/openai/gpt-oss-120b": Takes("low medium high", 65_536, 2, "format+tools"),
    "groq/llama-3.3-70b-versatile": Takes("", 32_768, 2, "schema format+tools"),
    "groq/groq/compound": Takes(refuses="tools schema"),
    "cerebras/gpt-oss-120b": Takes("low medium high", refuses="format+tools"),
    "cerebras/kimi-k3": Takes("low high max", refuses="format+tools"),
    "together/meta-llama/Llama-3.3-70B-Instruct-Turbo": Takes(),
    "workersai/@cf/openai/gpt-oss-20b": Takes("low medium high"),
    "ollama/gemma3:4b": Takes(refuses="tools"),
}

SCHEMA = {"type": "object", "properties": {"a": {"type": "string"}}, "required": ["a"]}
FORMAT = {"format": {"type": "json_schema", "schema": {**SCHEMA, "additionalProperties": False}}}
SAMPLING = {"temperature": 0.2, "top_p": 0.5, "top_k": 5}
NAMED = {"client_tools": [{"name": "lookup", "input_schema": SCHEMA}], "tools": []}
ANTHROPICS = {"metadata": {"user_id": "ann"}, "service_tier": "auto", "cache_control": {"type": "ephemeral"}}


def budget(tokens):
    return {"thinking": {"type": "enabled", "budget_tokens": tokens}}


def effort(name, kind=None):
    return {"output_config": {"effort": name}, **({"thinking": {"type": kind}} if kind else {})}


TURNS = [
    {**SAMPLING, **ANTHROPICS, "stop_sequences": list("abcdef"), "system": "Be brief."},
    {"temperature": 7, "max_tokens": 10**8, "thinking": {"type": "disabled"}, "tools": []},
    {"top_p": 3, "top_k": 10**9, "max_tokens": 1, **budget(1)},
    {**SAMPLING, **budget(2000)},
    {**budget(10**6), **effort("high")},
    {**SAMPLING, "thinking": {"type": "adaptive", "display": "summarized"}},
    {"thinking": {"type": "between_tools"}},
    effort("low"),
    effort("medium", "adaptive"),
    effort("xhigh"),
    effort("max", "adaptive"),
    effort("max", "disabled"),
    {"output_config": FORMAT},
    {"output_config": FORMAT, **NAMED},
    {**NAMED, "tool_choice": {"type": "any", "disable_parallel_tool_use": True}},
    {**NAMED, "tool_choice": {"type": "tool", "name": "lookup"}, **budget(2000)},
    {**NAMED, "tool_choice": {"type": "none"}},
]


def found(value, *names):
    """The values under these names, at any depth."""
    if not isinstance(value, dict):
        return []
    deeper = [each for part in value.values() for each in found(part, *names)]
    return [value[name] for name in names if name in value] + deeper


class Sent:
    """A request in any shape."""

    def __init__(self, body):
        self.temperature, self.top_p, self.top_k = (
            next(iter(found(body, *names)), None)
            for names in (["temperature"], ["top_p", "topP"], ["top_k", "topK"])
        )
        reasoning = body.pop("reasoning", {})
        [self.max_tokens] = found(
            body, "max_tokens", "max_completion_tokens", "max_output_tokens", "maxOutputTokens"
        )
        self.efforts = {
            e.lower() for e in found({**body, **reasoning}, "effort", "reasoning_effort", "thinkingLevel")
        }
        budgets = found(body, "budget_tokens", "thinking_budget", "thinkingBudget") + found(
            reasoning, "max_tokens"
        )
        self.budget = next(iter(budgets), None)
        kind = body.get("thinking", {}).get("type")
        off = kind == "disabled" or self.budget == 0 or body.get("enable_thinking") is False
        self.asks = {*self.efforts, *(["none"] if off else []), *(["budget"] if self.budget else [])}
        self.asks |= {kind} & {"adaptive", "between_tools"}
        self.off = bool(self.asks & {"none", "between_tools"})
        # Claude's effort alone does not make it think.
        thinks = not self.off and bool(self.asks - (self.efforts if "output_config" in body else set()))
        choice = json.dumps([body.get("tool_choice"), body.get("toolConfig")]).lower()
        self.forced = any(word in choice for word in ('"any"', "required", "lookup"))
        self.schema = FORMAT["format"]["schema"] in found(body, "schema", "responseJsonSchema")
        self.tools = "tools" in body
        sampled = (self.temperature, self.top_k) != (None, None) or (self.top_p or 1) < 0.95
        self.does = {
            "tools": self.tools,
            "schema": self.schema,
            "forced": self.forced,
            "named": "lookup" in choice,
            "system": "systemInstruction" in body,
            "stop": found(body, "stop"),
            "both": None not in (self.temperature, self.top_p),
            "max+off": self.off and self.efforts & {"xhigh", "max"},
            "forced+budget": self.forced and self.budget,
            "forced+thinking": self.forced and not self.off,
            "format+tools": self.tools and (self.schema or "response_format" in body),
            "sampling+thinking": sampled and thinks,
            "sampling+default": sampled and not self.off,
        }


def assert_taken(sent, takes, model):
    assert sent.asks <= set(takes.efforts.split()) and sent.max_tokens <= takes.max_output
    assert not [what for what in takes.refuses.split() if sent.does[what]]
    if takes.max_temperature is None:
        assert (sent.temperature, sent.top_p, sent.top_k) == (None, None, None)
    assert (sent.temperature or 0) <= (takes.max_temperature or 0) and (sent.top_p or 0) <= 1
    if sent.budget and "claude" in model:
        assert 1024 <= sent.budget < sent.max_tokens


def assert_sent_or_told(sent, takes, turn, warnings):
    """Nothing is lost without a word, and nothing that the model takes is lost at all."""
    told = {warning.partition(":")[0] for warning in warnings}
    for name in ("temperature", "top_p", "top_k", "max_tokens"):
        assert (getattr(sent, name) != turn.get(name)) == (name in told), name
    thinking, config = turn.get("thinking", {}), turn.get("output_config", {})
    if tokens := thinking.get("budget_tokens"):
        assert sent.budget == tokens or told & {"thinking", "thinking.budget_tokens"}
    if thinking.get("type") == "disabled" and "none" in takes.efforts:
        assert sent.off
    if (asked := config.get("effort")) and asked not in sent.efforts:
        assert told & {"thinking", "output_config.effort"}
        assert asked not in takes.efforts.split() or tokens or thinking.get("type") == "disabled"
    if "format" in config:
        assert sent.schema != ("output_config.format" in told)
    if turn.get("tool_choice", {}).get("type") in ("any", "tool"):
        assert sent.forced != ("tool_choice" in told)
    assert (sent.tools or turn.get("tools", 1) == []) or "tools" in told


def assert_own_sdk_takes(body, provider):
    """Beside OpenAI's, which the `vendor` fixture holds every chat request to."""
    if provider == "groq":
        from groq.types.chat.completion_create_params import CompletionCreateParams

        # Its API takes stream_options, which its SDK lacks.
        assert not validity.problem(body, CompletionCreateParams, ["stream_options"])
    elif provider == "cerebras":
        from cerebras.cloud.sdk.types.chat.completion_create_params import CompletionCreateParams

        assert not validity.problem(body, CompletionCreateParams)
    elif provider == "mistral":
        from mistralai.client.models import ChatCompletionStreamRequest

        assert body.keys() <= ChatCompletionStreamRequest.model_fields.keys()
        ChatCompletionStreamRequest.model_validate(body)


@pytest.mark.parametrize("model", MODELS)
def test_a_turn_that_one_model_takes_works_on_every_other(hub, vendor, model, subtests, pytestconfig):
    """Without --thorough, each model gets every other turn."""
    takes, step = MODELS[model], 1 if pytestconfig.getoption("--thorough") else 2
    for turn in ({"max_tokens": 4000, **turn} for turn in TURNS[[*MODELS].index(model) % step :: step]):
        with subtests.test(turn=turn):
            vendor.requests.clear()
            response = hub.turn(hub.thread(), model=model, **turn)
            needs_tools = "client_tools" in turn and turn.get("tool_choice") != {"type": "none"}
            if needs_tools and "tools" in takes.refuses.split():
                assert "cannot call tools" in error_of(response, 400) and not vendor.requests
                continue
            assert response.status_code == 200, response.text
            [request] = vendor.requests
            validity.assert_valid(request)
            assert_own_sdk_takes(request.json, request.path.split("/")[1])
            sent = Sent(request.json)
            assert_taken(sent, takes, model)
            assert_sent_or_told(sent, takes, turn, response.json()["warnings"])
