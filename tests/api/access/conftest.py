import pytest

from tests.support.client import object_schema


@pytest.fixture
def orders(api, endpoint):
    """A tool whose path shows the customer and the role that the locks filled in."""
    url = endpoint.url + "/orders/{{args.customer_id}}?role={{args.role}}"
    schema = object_schema(customer_id="string", role="string")
    return api.tool(url, "orders", schema, method="GET", lock_input_fields=["customer_id", "role"])
