"""The gateway's API, as the tests use it."""

import json
import time
from contextlib import contextmanager

import httpx

MASTER_KEY = "test-master-key-0123456789abcdefghij"
_NO_TLS = httpx.create_ssl_context(verify=False)


class Api(httpx.Client):
    def __init__(self, url, key=MASTER_KEY):
        super().__init__(
            base_url=url, headers={"x-api-key": key}, timeout=60, trust_env=False, verify=_NO_TLS
        )
        self.url = url

    def ok(self, method, path, body=None, status=200, **params):
        response = self.request(method, path, json=body, params=params or None)
        assert response.status_code == status, response.text
        return response.json()

    def with_key(self, **fields):
        """A client for a new key, which is also kept as its `key`."""
        key = self.ok("POST", "/v1/keys", {"name": "test", **fields}, 201)
        client = Api(self.url, key["secret"])
        client.key = key
        return client

    def thread(self, **fields):
        return self.ok("POST", "/v1/threads", fields, 201)["id"]

    def tool(self, url, name="lookup", schema=None, extra=None, **config):
        return self.ok("POST", "/v1/tools", {**tool_body(url, name, schema, **config), **(extra or {})}, 201)[
            "id"
        ]

    def agent(self, name="support", **fields):
        return self.ok("POST", "/v1/agents", {"name": name, "model": "test/echo", **fields}, 201)

    def ask(self, thread, content="Hi", agent="support", headers=None, **fields):
        body = {"model": f"agent/{agent}", "content": content, **fields}
        return self.post(f"/v1/threads/{thread}/messages", json=body, headers=headers)

    def asked(self, thread, content="Hi", **fields):
        response = self.ask(thread, content, **fields)
        assert response.status_code == 200, response.text
        return response.json()

    def fire(self, tool, input=None, **fields):
        return self.ok("POST", f"/v1/tools/{tool}/test", {"input": input, **fields})

    def turn(self, thread, content="Hi", headers=None, **fields):
        return self.post(f"/v1/threads/{thread}/messages", json=turn_body(content, **fields), headers=headers)

    def say(self, thread, content="Hi", **fields):
        return self.ok("POST", f"/v1/threads/{thread}/messages", turn_body(content, **fields))

    @contextmanager
    def streaming(self, thread, content="Hi", headers=None, **fields):
        """An iterator of the turn's events, as they arrive."""
        body = turn_body(content, stream=True, **fields)
        with self.stream("POST", f"/v1/threads/{thread}/messages", json=body, headers=headers) as response:
            assert response.status_code == 200, response.read()
            yield read_events(response.iter_bytes())

    def events(self, thread, content="Hi", **fields):
        with self.streaming(thread, content, **fields) as events:
            return list(events)

    def decide(self, thread, call, approve=True, headers=None, **fields):
        body = {"approve": approve, **fields}
        return self.post(f"/v1/threads/{thread}/approvals/{call}", json=body, headers=headers)

    def post_result(self, thread, call, output, **fields):
        return self.post(f"/v1/threads/{thread}/tool-results/{call}", json={"output": output, **fields})

    def cancel(self, thread):
        return self.ok("POST", f"/v1/threads/{thread}/cancel")["cancelled"]

    def rows(self, thread):
        rows, after = [], 0
        while True:
            page = self.ok("GET", f"/v1/threads/{thread}/messages", limit=200, after_seq=after)
            rows, after = rows + page["data"], page["next_after_seq"]
            if not page["has_more"]:
                return rows


def tool_body(url, name="lookup", schema=None, **config):
    """Objects and lists in `config` are stringified, as the API wants them."""
    config = {k: json.dumps(v) if isinstance(v, dict | list) else v for k, v in config.items()}
    body = {"name": name, "description": "A tool.", "provider": "qlaud-builtin/http-call"}
    return {**body, "input_schema": schema, "config": {"url": url, **config}}


def object_schema(*required, **types):
    properties = {name: {"type": kind} if isinstance(kind, str) else kind for name, kind in types.items()}
    return {"type": "object", "properties": properties, "required": list(required)}


def turn_body(content="Hi", **fields):
    return {"model": "test/echo", "max_tokens": 256, "content": content, **fields}


def call_line(name="lookup", **arguments):
    return f"/call {name} {json.dumps(arguments)}"


def read_events(chunks):
    """Holds every frame to the format that clients rely on."""
    rest = b""
    for chunk in chunks:
        *frames, rest = (rest + chunk).split(b"\n\n")
        for frame in frames:
            name, data = frame.decode().splitlines()
            event = json.loads(data.removeprefix("data: "))
            assert name == f"event: {event['type']}"
            assert data.startswith('data: {"type":"')
            yield event
    assert rest == b""


def until(events, kind):
    return next(event for event in events if event["type"] == kind)


def of_type(events, kind):
    return [event for event in events if event["type"] == kind]


def streamed_text(events):
    return "".join(event["delta"].get("text", "") for event in of_type(events, "content_block_delta"))


def error_of(response, status):
    assert response.status_code == status, response.text
    body = response.json()
    assert body["type"] == "error"
    return body["error"]["message"]


def eventually(check, seconds=30):
    deadline = time.monotonic() + seconds
    while not (result := check()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return result
