"""The SDKs send a failed request again by themselves, with no idempotency key."""

from concurrent.futures import ThreadPoolExecutor

import anthropic
import httpx2
import openai
import pytest

from tests.support.providers import claude
from tests.support.sdks import AGENT, anthropic_of, open_shop, openai_of, user

WAYS = {
    "messages": lambda api, **o: anthropic_of(api, **o).messages.create(
        model=AGENT, max_tokens=99, messages=[user("Hi")]
    ),
    "chat": lambda api, **o: openai_of(api, **o).chat.completions.create(model=AGENT, messages=[user("Hi")]),
    "responses": lambda api, **o: openai_of(api, **o).responses.create(model=AGENT, input="Hi"),
    "unstored": lambda api, **o: openai_of(api, **o).responses.create(model=AGENT, input="Hi", store=False),
}
FAILED = (openai.APIStatusError, anthropic.APIStatusError)


@pytest.fixture
def alice(api, endpoint):
    open_shop(api, endpoint, model=claude.MODEL)
    return api.with_key(end_user_id="alice")


@pytest.mark.parametrize("status", [429, 529])
@pytest.mark.parametrize("way", WAYS)
def test_a_failure_after_a_tool_is_not_retried(alice, upstream, endpoint, way, status):
    upstream.queue(claude.calls(("lookup", {})))
    upstream.default = claude.refuses(status)
    with pytest.raises(FAILED) as failure:
        WAYS[way](alice)
    assert failure.value.response.request.headers["x-stainless-retry-count"] == "0"
    assert len(endpoint.requests) == 1


@pytest.mark.parametrize("way", WAYS)
def test_a_retry_after_a_lost_reply_is_refused_and_the_same_words_can_be_sent_anew(
    alice, upstream, endpoint, way
):
    upstream.queue(claude.calls(("lookup", {})), claude.says("Lost"), claude.calls(("lookup", {})))
    lost = []

    def lose_the_first(response):
        if not lost:
            lost.append(response)
            raise httpx2.ReadError("lost")

    made = (anthropic if way == "messages" else openai).DefaultHttpxClient(
        event_hooks={"response": [lose_the_first]}
    )
    with pytest.raises(FAILED, match="already called a tool"):
        WAYS[way](alice, http_client=made)
    assert len(endpoint.requests) == 1
    WAYS[way](alice)
    assert len(endpoint.requests) == 2


def test_a_failure_before_any_tool_is_retried(alice, upstream):
    upstream.queue(*[claude.refuses(529)] * 3)
    assert WAYS["chat"](alice).choices[0].message.content == "OK"


def test_a_first_attempt_that_outlives_its_timeout_leaves_the_tool_to_its_retry(alice, upstream, endpoint):
    slow = claude.stream(
        claude.start(), gate := upstream.gate(), *claude.call(0, "lookup", {}), *claude.end("tool_use")
    )
    upstream.queue(slow, claude.calls(("lookup", {})))
    body = {"model": AGENT, "input": "Hi"}
    with ThreadPoolExecutor() as pool:
        first = pool.submit(alice.post, "/v1/responses", json=body)
        gate.wait_until_reached()
        assert (
            alice.post("/v1/responses", json=body, headers={"x-stainless-retry-count": "1"}).status_code
            == 200
        )
        gate.open()
    assert first.result().status_code == 409 and len(endpoint.requests) == 1
