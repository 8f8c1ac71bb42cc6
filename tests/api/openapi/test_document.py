"""/openapi.json says what the routes do, and docs/api.md says the same."""

import re
import runpy
import subprocess
import sys

import jsonschema_rs

from tests import ROOT
from tests.support.client import Api, error_of, read_events
from threadgate.api.apps import description, routes_of
from threadgate.domain.jsonio import children
from threadgate.tools.kinds.webhook.action import FIELDS

ALL = [route for route in routes_of() if not route.is_foreign]


def operations():
    return {(m.upper(), path): op for path, ops in description()["paths"].items() for m, op in ops.items()}


def test_it_needs_no_key_and_names_the_server(start_gateway):
    api = start_gateway()
    assert Api(api.url, "").ok("GET", "/openapi.json") == {**description(), "servers": [{"url": api.url}]}
    proxied = start_gateway(THREADGATE_PUBLIC_URL="https://chat.example/ai/")
    assert proxied.ok("GET", "/openapi.json")["servers"] == [{"url": "https://chat.example/ai"}]


def test_it_has_every_route_once():
    assert {
        (route.method, route.path_format) for route in ALL if route.path.startswith("/v1/")
    } < operations().keys()
    assert len({each["operationId"] for each in operations().values()}) == len(operations())


def test_an_operation_keeps_its_id_which_generated_clients_call_it_by():
    released = (ROOT / "tests/data/operations.txt").read_text().splitlines()
    now = {f"{method} {path} {each['operationId']}" for (method, path), each in operations().items()}
    assert now >= set(released)


def test_each_route_takes_the_keys_that_it_says(api):
    clients = {401: Api(api.url, ""), 403: api.with_key(end_user_id="ann")}
    for (method, path), operation in operations().items():
        roles = [scheme["apiKey"] for scheme in operation["security"][:1]]
        refused = [status for status, c in clients.items() if c.request(method, path).status_code == status]
        assert refused == [401] * bool(roles) + [403] * (roles == [["admin"]]), path


def test_limits_and_parameters_come_from_the_models(api):
    schemas = description()["components"]["schemas"]
    tokens = schemas["NewTurn"]["properties"]["max_tokens"]["anyOf"][0]
    assert (tokens["minimum"], tokens["maximum"]) == (1, 10**9)
    assert "max_tokens" in error_of(api.turn(api.thread(), max_tokens=tokens["maximum"] + 1), 400)
    assert set(FIELDS) < schemas["NewTool"]["properties"].keys()
    named = {route: {p["name"]: p for p in each["parameters"]} for route, each in operations().items()}
    assert named["GET", "/v1/search"]["q"]["required"]
    assert named["GET", "/v1/threads"]["limit"]["schema"] == {"type": "integer", "minimum": 1, "default": 20}
    assert {path for (_, path), names in named.items() if "Idempotency-Key" in names} == {
        "/v1/threads/{id}/messages",
        "/v1/threads/{id}/approvals/{call}",
        "/v1/threads/{id}/tool-results/{call}",
        "/v1/billing/credits",
    }


def test_it_has_nothing_that_client_generators_misread():
    level = [description()]
    while level := children(level):
        for schema in (each for each in level if isinstance(each, dict)):
            assert schema.get("type") != "array" or "items" in schema
            assert schema.get("type") != "object" or schema.keys() & {"properties", "additionalProperties"}
            assert schema.get("default", 0) is not None


def test_every_route_replies_as_described_and_with_no_other_field(api, take_tour):
    replies, succeeded = [], set()
    api.event_hooks["response"].append(replies.append)
    take_tour()
    # These carry fields of a model's or of a config.
    open_ended = ("Turn", "ModelEvent", "Tool", "SavedTool", "Agent", "SavedAgent")
    schemas = {
        name: schema if name in open_ended else {**schema, "additionalProperties": False}
        for name, schema in description()["components"]["schemas"].items()
    }

    def check(schema, value):
        jsonschema_rs.validate({**schema, "components": {"schemas": schemas}}, value)

    for reply in replies:
        method, path = reply.request.method, reply.request.url.path
        if path.startswith("/connect/"):
            continue
        route = next(r for r in ALL if r.method == method and r.path_regex.match(path))
        described, status = operations()[method, route.path_format]["responses"], str(reply.status_code)
        response = described.get(status) or described[f"{status[0]}XX"]
        own = {name for name in reply.headers if re.match("x-qlaud|x-should|retry|idempotent", name)}
        assert own <= response.get("headers", {}).keys(), path
        succeeded.add((method, route.path_format, status))
        if (content := response.get("content")) is None:
            assert reply.content == b""
            continue
        kind = reply.headers["content-type"].partition(";")[0]
        if kind == "text/event-stream":
            for event in read_events([re.sub(rb"(?m)^id: .*\n", b"", reply.content)]):
                check(content[kind]["schema"]["properties"]["data"]["contentSchema"], event)
        elif kind == "application/json":
            check(content[kind].get("schema", {}), reply.json())
        else:
            assert f"{kind.partition('/')[0]}/*" in content
    promised = {(*route, s) for route, each in operations().items() for s in each["responses"] if s < "300"}
    assert promised - succeeded == set()


def test_a_cold_start_builds_none_of_it():
    check = "import sys, threadgate.api.apps; sys.exit('threadgate.api.openapi' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0


def test_the_reference_page_is_fresh():
    script = runpy.run_path(str(ROOT / "scripts" / "api_page.py"))
    assert script["PAGE"].read_text("utf-8") == script["page"](), "Run .venv/bin/python scripts/api_page.py"
