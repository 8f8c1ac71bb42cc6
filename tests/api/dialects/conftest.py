import pytest

from tests.support.client import object_schema
from tests.support.stub import json_answer


@pytest.fixture
def shop(api, endpoint):
    """The agent `support`, with `lookup`, which is locked to its user, and `refund`, which needs approval."""
    return open_shop(api, endpoint)


def open_shop(api, endpoint, name="support", **fields):
    endpoint.default = json_answer({"status": "shipped"})
    url, schema = endpoint.url + "/{}/{{{{args.user_id}}}}", object_schema(user_id="string", order="string")
    api.tool(url.format("orders"), "lookup", schema, lock_input_fields=["user_id"])
    api.tool(
        url.format("refunds"), "refund", schema, {"requires_approval": True}, lock_input_fields=["user_id"]
    )
    api.agent(name, tools=["lookup", "refund"], **fields)
    return endpoint
