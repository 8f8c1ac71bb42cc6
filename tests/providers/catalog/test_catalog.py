"""Names, settings, prices and GET /v1/models."""

import json
import re

import pytest

from tests import ROOT
from tests.support.client import error_of
from tests.support.providers import vendors
from tests.support.providers.validity import problem
from tests.support.providers.vendors import chat, delta, usage
from tests.support.running import command
from threadgate.domain.errors import InvalidRequest, Unavailable
from threadgate.providers.catalog.vendors import PROVIDERS
from threadgate.providers.resolver import Resolver

PAGE = ROOT / "docs" / "models.md"


def listed(api, **params):
    return {model["id"]: model for model in api.ok("GET", "/v1/models", **params)["data"]}


def test_a_bare_name_goes_to_its_familys_provider_with_that_providers_key(hub, vendor):
    families = {
        "openai": ["gpt-4o", "o3", "o4-mini"],
        "deepseek": ["deepseek-chat"],
        "mistral": [
            "mistral-large-latest",
            "codestral-latest",
            "ministral-3b",
            "magistral-small",
            "pixtral-12b",
        ],
        "xai": ["grok-4.3"],
        "moonshot": ["kimi-k3", "moonshot-v1-8k"],
        "qwen": ["qwen3-max"],
        "minimax": ["MiniMax-M3"],
        "gemini": ["gemini-3.5-flash"],
    }
    for provider, names in families.items():
        for name in names:
            hub.say(hub.thread(), model=name)
            request = vendor.requests[-1]
            assert (request.path, request.json["model"]) == (f"/{provider}/chat/completions", name)
            assert request.headers["authorization"] == f"Bearer key-of-{provider}"


def test_a_provider_is_on_only_when_its_own_settings_say_so(loop):
    ambient = {**vendors.AWS, "GOOGLE_APPLICATION_CREDENTIALS": "/nowhere.json", "AZURE_API_KEY": "k"}
    catalog = Resolver({**ambient, "OPENAI_BASE_URL": "http://127.0.0.1:1"})
    assert [offer.id for offer in loop.run(catalog.offers())] == ["test/echo"]
    for model, advice in {
        vendors.BEDROCK: "needs BEDROCK_REGION",
        "vertex/gemini-3.5-flash": "needs VERTEX_SERVICE_ACCOUNT",
        "azure/mine": "needs AZURE_API_KEY and AZURE_BASE_URL",
        "ollama/qwen3:8b": "needs OLLAMA_BASE_URL",
        "gpt-4o": "needs OPENAI_API_KEY",
        **dict.fromkeys(
            ["openai/", "nobody/x", "test/other", "openai/a b", "google/..", "xai/模型"], "is not known"
        ),
    }.items():
        with pytest.raises(InvalidRequest, match=advice):
            loop.run(catalog.find(model))


def test_azure_keeps_its_api_version_and_ollama_needs_no_key(start_gateway, vendor):
    azure = {"AZURE_API_KEY": "k", "AZURE_BASE_URL": f"{vendor.url}/azure/v1/?api-version=preview"}
    api = start_gateway(**azure, OLLAMA_BASE_URL=f"{vendor.url}/ollama/v1")
    for model in ("azure/mine", "ollama/qwen3:8b"):
        api.say(api.thread(), model=model)
    first, second = vendor.requests
    assert (first.path, first.headers["api-key"]) == ("/azure/v1/chat/completions?api-version=preview", "k")
    assert "authorization" not in second.headers


def test_the_manuals_provider_alias_and_price_work(start_gateway, vendor):
    env = dict(re.findall(r"^export (THREADGATE_\w+)='(.*?)'$", PAGE.read_text(), re.MULTILINE | re.DOTALL))
    api = start_gateway(**env, LOCAL_BASE_URL=f"{vendor.url}/local/v1", LOCAL_API_KEY="k")
    vendor.queue(
        chat(delta(content="A"), counts=usage(1000, 100, prompt_tokens_details={"cached_tokens": 500}))
    )
    assert api.say(api.thread(), model="fast")["cost_micros"] == 500 * 0.2 + 500 * 0.02 + 100 * 0.6
    [request] = vendor.requests
    assert (request.path, request.json["model"]) == ("/local/v1/chat/completions", "qwen3-32b")
    assert request.headers["authorization"] == "Bearer k"
    assert (
        listed(api)["fast"].items()
        >= {
            "id": "fast",
            "object": "model",
            "provider": "local",
            "alias_of": "local/qwen3-32b",
            "context_tokens": 32768,
            "priced": True,
        }.items()
    )


def test_an_operators_price_or_context_replaces_the_lists(loop):
    prices = {
        "gpt-4.1": {"context_tokens": 5000},
        "qwen/*": {"input": 1, "output": 2},
        "qwen/small": {"context_tokens": 9},
        "test/echo": {"input": 3, "output": 3},
    }
    keys = dict.fromkeys(["OPENAI_API_KEY", "QWEN_API_KEY"], "k")
    catalog = Resolver({**keys, "THREADGATE_MODEL_PRICES": json.dumps(prices)})
    counts = {"input_tokens": 10, "cache_creation_input_tokens": 10}
    for model, context, cost in [("gpt-4.1", 5000, 40), ("qwen/small", 9, 20), ("test/echo", 128_000, 60)]:
        listing = loop.run(catalog.find(model)).listing
        assert (listing.context_tokens, listing.cost_micros(counts)) == (context, cost)
    unknown = loop.run(catalog.find("openai/nonesuch")).listing
    assert (unknown.price, unknown.cost_micros(counts)) == (None, 0)


def test_every_listed_model_can_be_priced_whatever_its_usage(loop, vendor_env):
    catalog = Resolver(vendor_env)
    offers = {offer.id: offer.listing for offer in loop.run(catalog.offers())}
    unpriced = {id.partition("/")[0] for id, listing in offers.items() if not listing.price}
    assert unpriced == {"qwen", "ollama", "bedrock"}
    counts = {
        "input_tokens": 10**6,
        "cache_creation_input_tokens": 9,
        "cache_read_input_tokens": 9,
        "output_tokens": 10**6,
    }
    for id, listing in offers.items():
        if listing.price and id != "test/echo":
            assert listing.price({**counts, "cache_creation": {"ephemeral_1h_input_tokens": 99}}) > 0, id
    odd = {"input_tokens": "9", "output_tokens": -1, "cache_creation": [1], "cache_read_input_tokens": None}
    assert offers["anthropic/claude-haiku-4-5"].price(odd) == 0


def test_models_lists_what_is_configured_to_any_key_in_pages(api):
    models = listed(api.with_key())
    assert {model["provider"] for model in models.values()} == {"anthropic", "test"}
    assert models["anthropic/claude-haiku-4-5"]["context_tokens"] == 200_000
    first = api.ok("GET", "/v1/models", limit=3)
    assert first["has_more"] and list(listed(api, cursor=first["next_cursor"])) == list(models)[3:]
    error_of(api.get("/v1/models", headers={"x-api-key": "wrong"}), 401)


@pytest.mark.parametrize(
    ("setting", "value", "advice"),
    [
        ("THREADGATE_PROVIDERS", "{local: 1}", "is not valid JSON"),
        ("THREADGATE_PROVIDERS", "[]", "must be a JSON object"),
        ("THREADGATE_PROVIDERS", '{"local": {}}', "local.base_url: is required"),
        ("THREADGATE_PROVIDERS", '{"local": {"base_url": "localhost:1"}}', "local.base_url: must be a URL"),
        ("THREADGATE_PROVIDERS", '{"local": {"api_key": "hunter2"}}', "local.api_key: is not a known field"),
        ("THREADGATE_PROVIDERS", '{"openai": {}}', "cannot name a provider"),
        ("THREADGATE_MODEL_ALIASES", '{"fast": "opnai/gpt-4o"}', "'opnai/gpt-4o' is not a model"),
        ("THREADGATE_MODEL_ALIASES", '{"a": "b", "b": "a"}', "'b' is not a model"),
        ("THREADGATE_MODEL_PRICES", '{"gpt-4o": {"input": 1}}', "needs both input and output"),
        ("THREADGATE_MODEL_PRICES", '{"gpt-4o": {"input": -1, "output": 1}}', "gpt-4o.input: must be"),
        ("THREADGATE_MODEL_PRICES", '{"nobody/*": {"input": 1, "output": 1}}', "is not a model"),
        ("OPENAI_BASE_URL", "api.openai.com/v1", "must be a URL"),
        ("OPENAI_API_KEY", "hunter2\u200b", "one line of ASCII"),
        ("BEDROCK_REGION", "US East", "must be a region"),
        (
            "VERTEX_SERVICE_ACCOUNT",
            '{"client_email": "a", "private_key": "hunter2"}',
            "service account's JSON",
        ),
        ("VERTEX_SERVICE_ACCOUNT", "/nowhere/hunter2", "cannot be read"),
    ],
)
def test_a_malformed_setting_is_named_without_its_secret(setting, value, advice):
    with pytest.raises(Unavailable) as refused:
        Resolver({setting: value})
    message = refused.value.message
    assert message.startswith(f"{setting}: ") and advice in message and "hunter2" not in message


def test_a_malformed_setting_stops_the_server_from_starting(tmp_path):
    result = command("serve", "--port", 0, "--data-dir", tmp_path, env={"THREADGATE_MODEL_PRICES": "{"})
    assert (
        result.returncode == 1 and "threadgate: THREADGATE_MODEL_PRICES: is not valid JSON" in result.stderr
    )


def test_the_manual_has_every_provider_and_its_url():
    page = PAGE.read_text()
    assert all(f"| `{row.name}` |" in page and (row.base_url or "") in page for row in PROVIDERS.values())


def test_the_check_against_the_sdks_finds_a_stray_field():
    from openai.types.chat import ChatCompletionMessageParam

    message = {"role": "user", "content": [{"type": "text", "text": "Hi"}]}
    assert problem(message, ChatCompletionMessageParam) is None
    message["content"][0]["cache_control"] = {}
    assert problem(message, ChatCompletionMessageParam)
