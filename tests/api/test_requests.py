"""What holds on every route."""

import json

import pytest

from tests.support.client import MASTER_KEY, Api, error_of, tool_body, turn_body
from threadgate.api.apps import routes_of

ALL = routes_of()

THREAD = "00000000-0000-0000-0000-000000000000"
KEYED = [(sorted(r.methods)[0], r.path) for r in ALL if r.needs_key]
ENCODINGS = ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]


def test_health_needs_no_key(api):
    assert Api(api.url, "").get("/healthz").json()["ok"] is True


def test_no_route_that_has_data_is_open():
    open_paths = {route.path for route in ALL if not route.needs_key and route.path.startswith("/v1/")}
    assert open_paths <= {"/v1/builtins", "/v1/mcp-catalog", "/v1/catalog", "/v1/files/{id}"}


def test_every_other_route_needs_a_live_key(api):
    revoked = api.with_key(scope="admin")
    api.ok("DELETE", f"/v1/keys/{revoked.key['id']}")
    for client in (Api(api.url, ""), Api(api.url, "wrong"), Api(api.url, "é".encode()), revoked):
        for method, path in KEYED:
            response = client.request(method, path.replace("{id}", THREAD))
            assert response.status_code == 401
            assert "/mcp/" in path or response.json()["error"]["type"] == "authentication_error"


@pytest.mark.parametrize("scheme", ["Bearer", "bearer"])
def test_the_key_may_come_as_a_bearer_token(api, scheme):
    response = Api(api.url, "").get("/v1/tools", headers={"authorization": f"{scheme} {MASTER_KEY}"})
    assert response.status_code == 200


def test_browsers_may_call_and_read_the_turn_headers(api):
    ask = {
        "origin": "https://app.test",
        "access-control-request-method": "POST",
        "access-control-request-headers": "x-api-key,authorization",
    }
    preflight = Api(api.url, "").options(f"/v1/threads/{THREAD}/messages", headers=ask)
    assert preflight.headers["access-control-allow-headers"] == "x-api-key,authorization"
    refused = api.turn(THREAD, headers={"origin": "https://app.test"})
    assert refused.headers["access-control-allow-origin"] == "*"
    assert "x-qlaud-assistant-seq" in refused.headers["access-control-expose-headers"]


def test_cors_can_be_narrowed(start_gateway):
    api = start_gateway(THREADGATE_CORS_ORIGINS="https://a.test, https://B.test:443/")
    allowed = [
        api.get("/healthz", headers={"origin": origin}).headers.get("access-control-allow-origin")
        for origin in ("https://b.test", "https://c.test")
    ]
    assert allowed == ["https://b.test", None]


def test_unknown_routes_answer_in_json(api):
    assert "no route GET /v1/nothing" in error_of(api.get("/v1/nothing"), 404)
    assert "stray slash" in error_of(api.post("/v1/threads//messages"), 404)
    assert "GET or POST" in error_of(api.put("/v1/threads"), 405)


@pytest.mark.parametrize("content_type", [None, "application/x-www-form-urlencoded", "text/plain"])
def test_the_body_is_json_whatever_its_type_says(api, content_type):
    headers = {"content-type": content_type} if content_type else {}
    response = api.post("/v1/threads", content=b'{"end_user_id":"ann","surplus":1}', headers=headers)
    assert response.json()["end_user_id"] == "ann"


@pytest.mark.parametrize("body", [b"", b" \r\n", b"\xef\xbb\xbf"])
def test_an_empty_body_is_an_empty_object(api, body):
    assert api.post("/v1/threads", content=body).json()["metadata"] == {}


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_files_saved_on_windows_read_like_clean_ones(api, endpoint, encoding):
    def saved(body):
        return json.dumps(body, indent=2, ensure_ascii=False).replace("\n", "\r\n").encode(encoding)

    body = tool_body(endpoint.url, body_template="café ☕ {{args.q}}")
    tool = api.post("/v1/tools", content=saved(body)).json()
    assert tool["config"] == body["config"]
    turn = turn_body('Größe 🙂\n/call lookup {"q": "ü"}', tools=[tool["id"]])
    thread = api.thread()
    assert api.post(f"/v1/threads/{thread}/messages", content=saved(turn)).status_code == 200
    assert api.rows(thread)[0]["content"] == turn["content"]
    assert endpoint.requests[0].body.decode() == "café ☕ ü"


def test_a_legacy_code_page_is_read_only_when_named(api):
    body = '{\n"end_user_id": "Zoë"}'.encode("cp1252")
    message = error_of(api.post("/v1/threads", content=body), 400)
    assert "not valid UTF-8" in message and "line 2" in message and "Windows-1252" in message
    named = {"content-type": "application/json; charset=windows-1252"}
    assert api.post("/v1/threads", content=body, headers=named).json()["end_user_id"] == "Zoë"


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (b'{"a": 1,}', "extra comma"),
        (b'{"a": [1,\n]}', "extra comma"),
        (b'{"a": "b}', "at line 1, column 7. Unterminated string."),
        (b'{"a": "b\nc"}', "line break"),
        (rb'{"a": "C:\Work"}', "backslash"),
        (rb'{"a": "C:\users"}', "backslash"),
        (b'{"a": ,}', "value is missing"),
        (b"```json\n{}\n```", "Markdown fence"),
        (b'{\n"a": }', "line 2"),
        ("{“a”: 1}".encode(), "straight double quotes"),
        (b"'{a: 1}'", "straight double quotes"),
        (b'{ // note\n"a": 1}', "no comments"),
        ('{\u00a0"a": 1}'.encode(), "non-breaking"),
        (b"@tool.json", "--data-binary"),
        (b"[1]", "one JSON object"),
        (b'{"a": NaN}', "NaN"),
        (b'{"a": 1e999}', "too large"),
        (b'{"a": ' + b"9" * 5000 + b"}", "too large"),
        (b'{"a": "\\ud83d"}', "surrogate"),
        (b"\x1f\x8b\x08\x08", "gzip"),
        (b'{"a":' * 65 + b"1" + b"}" * 65, "64 levels"),
        (b"[" * 100_000 + b"]" * 100_000, "64 levels"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_body_is_told_its_cause(api, body, cause):
    assert cause in error_of(api.post("/v1/threads", content=body), 400)


def test_nesting_up_to_the_limit_is_kept(api):
    deep = json.loads('{"a":' * 63 + "1" + "}" * 63)
    assert api.ok("GET", f"/v1/threads/{api.thread(metadata=deep)}")["metadata"] == deep


@pytest.mark.parametrize("chunked", [False, True])
def test_a_body_over_5_mib_is_refused(api, chunked):
    body = b" " * (5 * 1024 * 1024 + 1)
    response = api.post("/v1/threads", content=iter([body]) if chunked else body)
    assert "5 MiB" in error_of(response, 413)
    assert response.json()["error"]["type"] == "request_too_large"


def test_no_wrong_value_in_any_field_gives_a_500(api, endpoint):
    tool, thread = api.tool(endpoint.url, name="first"), api.thread()
    turn = turn_body(system="s", tools=[tool], tool_choice={"type": "auto"}, temperature=1, stream=False)
    config = {"url": endpoint.url, "method": "", "headers": "", "secrets": "", "body_template": ""}
    config |= {"lock_input_fields": "", "timeout_ms": "", "response_max_bytes": ""}
    bodies = [
        ("POST", "/v1/keys", {"name": "", "scope": "standard", "max_spend_usd": 1, "end_user_id": "a"}),
        ("POST", "/v1/tools", {**tool_body(endpoint.url), "rate_limit_per_minute": 1}),
        ("PATCH", f"/v1/tools/{tool}/config", config),
        (
            "POST",
            f"/v1/tools/{tool}/test",
            {"input": {}, "metadata": {}, "end_user_id": "a", "dry_run": True},
        ),
        ("POST", "/v1/threads", {"end_user_id": "a", "metadata": {}}),
        ("POST", f"/v1/threads/{thread}/messages", {**turn, "max_iterations": 1}),
    ]
    values = [
        None,
        True,
        -1,
        10**30,
        10**400,
        1.5,
        "\0",
        "x" * 3000,
        "[1]",
        '{"a":[]}',
        [[]],
        [{"type": 1}],
        {"type": []},
    ]
    for method, path, body in bodies:
        for name in body:
            for value in values:
                response = api.request(method, path, json={**body, name: value})
                assert response.status_code < 500, (path, name, value)


def test_odd_ids_and_cursors_are_not_a_500(api):
    for odd in ("%00", "x" * 3000, "%23row", "%ff", "tool_" + "0" * 32):
        for path in ("/v1/tools/{}", "/v1/threads/{}", "/v1/threads/{}/messages"):
            assert api.get(path.format(odd)).status_code == 404
        assert api.delete(f"/v1/keys/{odd}").status_code == 404
    for path in ("/v1/tools", "/v1/keys", "/v1/threads"):
        assert "cursor" in error_of(api.get(path, params={"cursor": "nonsense"}), 400)
        assert "limit" in error_of(api.get(path, params={"limit": "0"}), 400)
