"""Registers the shop's tools, its agent and its login with the gateway. It is safe to run again."""

import json
import os
import sys

import httpx

GATEWAY = os.environ.get("THREADGATE_URL", "http://127.0.0.1:8787")
ADMIN_KEY = os.environ.get("THREADGATE_API_KEY", "").strip()
SHOP_TOKEN = os.environ.get("SHOP_TOKEN", "").strip()
BACKEND = f"http://127.0.0.1:{os.environ.get('PORT', 8000)}"


def tool(name, description, method, path, inputs, **settings):
    """The lock is what makes it safe: the model never chooses whose orders these are."""
    config = {
        "method": method,
        "url": f"{BACKEND}/shop{path}",
        "headers": json.dumps({"authorization": "Bearer {{secrets.token}}"}),
        "secrets": json.dumps({"token": SHOP_TOKEN}),
        "lock_input_fields": json.dumps([field for field in inputs if field == "customer_id"]),
    }
    properties = {field: {"type": kind} for field, kind in inputs.items()}
    schema = {"type": "object", "properties": properties, "required": [*inputs]}
    named = {"name": name, "description": description, "provider": "qlaud-builtin/http-call"}
    return {**named, "input_schema": schema, "config": config, **settings}


TOOLS = [
    tool(
        *("my_orders", "List the customer's orders, with their status."),
        *("GET", "/orders/{{args.customer_id}}", {"customer_id": "string"}),
        trusted_output=True,
    ),
    tool("read_reviews", "Read what other customers have written.", "GET", "/reviews", {}),
    tool(
        *("cancel_order", "Cancel one of the customer's orders."),
        "POST",
        "/orders/{{args.customer_id}}/{{args.order}}/cancel",
        {"customer_id": "string", "order": "integer"},
        trusted_output=True,
        requires_approval="after_untrusted",
    ),
]
AGENT = {
    "name": "support",
    "model": os.environ.get("THREADGATE_MODEL", "test/echo"),
    "system": "You are a shop's support agent, talking to {{end_user.id}}. Be brief.",
    "tools": [each["name"] for each in TOOLS],
    "user_limits": {"max_spend_usd": 1, "period": "day", "turns_per_minute": 20},
}
ISSUER = {
    "name": "shop-login",
    "issuer": f"{BACKEND}/login",
    "jwks_url": f"{BACKEND}/login/jwks.json",
    "audience": "shop",
    "agents": ["support"],
}


def answered(response):
    if response.is_error:
        sys.exit(f"The gateway answered {response.status_code}: {response.text}")
    return response.json()


def put(gateway, kind, body):
    listed = answered(gateway.get(f"/v1/{kind}", params={"limit": 200}))["data"]
    known = [each["id" if kind == "tools" else "name"] for each in listed if each["name"] == body["name"]]
    method, path = ("PUT", f"/v1/{kind}/{known[0]}") if known else ("POST", f"/v1/{kind}")
    print(
        f"{kind}: {body['name']}", *answered(gateway.request(method, path, json=body))["warnings"], sep="\n  "
    )


if not (ADMIN_KEY and SHOP_TOKEN):
    sys.exit("Set THREADGATE_API_KEY to the gateway's master key, and SHOP_TOKEN as for backend.py.")
try:
    with httpx.Client(base_url=GATEWAY, headers={"x-api-key": ADMIN_KEY}, timeout=30) as gateway:
        for kind, body in [*(("tools", each) for each in TOOLS), ("agents", AGENT), ("issuers", ISSUER)]:
            put(gateway, kind, body)
except httpx.TransportError as error:
    sys.exit(f"No gateway at {GATEWAY} ({error}). Start it, or set THREADGATE_URL.")
