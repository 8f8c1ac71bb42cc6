"""The official SDKs, changed only in URL and key. They also hold each reply to their own types."""

import anthropic
import openai

from tests.support.client import object_schema
from tests.support.stub import json_answer

AGENT = "agent/support"
WEATHER = {"type": "object", "properties": {"city": {"type": "string"}}, "required": ["city"]}
FUNCTION = {"name": "weather", "description": "Today's.", "parameters": WEATHER}


def openai_of(api, **options):
    return openai.OpenAI(
        base_url=f"{api.url}/v1",
        api_key=api.headers["x-api-key"],
        _strict_response_validation=True,
        **options,
    )


def anthropic_of(api, **options):
    return anthropic.Anthropic(
        base_url=api.url, api_key=api.headers["x-api-key"], _strict_response_validation=True, **options
    )


def user(content):
    return {"role": "user", "content": content}


def paths(endpoint):
    return [request.path for request in endpoint.requests]


def types(response):
    return [item.type for item in response.output]


def open_shop(api, endpoint, name="support", **fields):
    endpoint.default = json_answer({"status": "shipped"})
    url, schema = endpoint.url + "/{}/{{{{args.user_id}}}}", object_schema(user_id="string", order="string")
    api.tool(url.format("orders"), "lookup", schema, lock_input_fields=["user_id"])
    api.tool(
        url.format("refunds"), "refund", schema, {"requires_approval": True}, lock_input_fields=["user_id"]
    )
    api.agent(name, tools=["lookup", "refund"], **fields)
    return endpoint
