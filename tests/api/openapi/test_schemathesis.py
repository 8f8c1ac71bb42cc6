"""Generated requests get no 500, and no reply outside its schema.

For a longer run: FUZZ_SECONDS=300 FUZZ_SEED=2 pytest tests/api/openapi/test_schemathesis.py -s --timeout 0
"""

import json
import os
import subprocess
import sys
from collections import Counter

import pytest

from tests import ROOT
from tests.support.client import MASTER_KEY, error_of
from tests.support.processes import clean_env, tool
from tests.support.running import Served
from tests.support.tools import kinds

SUPPORT = ROOT / "tests" / "support"
# A 502 is the right answer about an MCP server that cannot be reached.
CONFIG = """
[checks]
not_a_server_error.expected-statuses = ["2xx", "4xx", "502"]
"""
CHECKS = [
    "not_a_server_error",
    *(
        f"{part}_conformance"
        for part in ("status_code", "content_type", "response_headers", "response_schema")
    ),
]


class Fenced(Served):
    def __init__(self, folder, **env):
        self._log = folder / "fenced.log"
        with self._log.open("wb") as output:
            self.process = subprocess.Popen(
                [sys.executable, "-P", SUPPORT / "fenced.py", "serve", "--port", "0", "--data-dir", "data"],
                env=clean_env(THREADGATE_MASTER_KEY=MASTER_KEY, **env),
                cwd=folder,
                stdout=output,
                stderr=output,
            )


@pytest.fixture
def start_fenced(store, tmp_path):
    """A gateway on the data of `api`, which can reach nothing."""
    servers = []

    def start(**env):
        servers.append(Fenced(tmp_path, **env))
        servers[-1].connect()
        return servers[-1]

    yield start
    for server in servers:
        server.kill()


def test_the_fence_stops_even_what_the_guard_allows(start_fenced, endpoint):
    api, url = start_fenced(THREADGATE_ALLOW_HOSTS="127.0.0.1").api, endpoint.url
    kinds.credential(api, "grant", "oauth2", token_url=url, client_id="app", client_secret="sk-2Wp7Zs0f")
    for each in (api.tool(url), api.tool(url, "signed_in", auth="grant")):
        assert not api.fire(each)["ok"]
    for mode in ("tenant", "per_user"):
        body = {"name": mode, "server_url": url, "auth_mode": mode}
        assert "server_url" in error_of(api.post("/v1/mcp-servers", json=body), 400)
    assert endpoint.connections == 0


def test_schemathesis_finds_nothing(api, take_tour, start_fenced, endpoint, mcp, tmp_path):
    made = _real_values(api, take_tour(), endpoint, mcp)
    reached = endpoint.connections, len(mcp.requests)
    fenced = start_fenced()
    (tmp_path / "schemathesis.toml").write_text(CONFIG)
    seconds = os.environ.get("FUZZ_SECONDS")
    run = subprocess.run(
        [
            *(tool("schemathesis"), "run", f"{fenced.url}/openapi.json", "-H", f"x-api-key: {MASTER_KEY}"),
            *("--checks", ",".join(CHECKS), "--seed", os.environ.get("FUZZ_SEED", "1"), "--no-color"),
            *("--generation-database", "none", "--suppress-health-check", "all", "--max-redirects", "0"),
            *(["--max-time", seconds] if seconds else ["--phases", "fuzzing", "--max-examples", "7"]),
        ],
        env=clean_env(SCHEMATHESIS_HOOKS=str(SUPPORT / "fuzz_hooks.py"), MADE=json.dumps(made)),
        cwd=tmp_path,
    )
    assert run.returncode == 0
    assert '"level":"ERROR"' not in fenced.output
    assert (endpoint.connections, len(mcp.requests)) == reached

    statuses = [json.loads(line) for line in (tmp_path / "statuses.jsonl").read_text().splitlines()]
    never_ok = {label for label, _ in statuses} - {label for label, status in statuses if status < 300}
    print(Counter(status for _, status in statuses), "No success:", never_ok)
    # A client tool's result needs a turn that is waiting for it just then.
    found = {label for label, status in statuses if status not in (401, 404, 405)}
    assert {label for label, _ in statuses} - found <= {"POST /v1/threads/{id}/tool-results/{call}"}


def _real_values(api, made, endpoint, mcp):
    """For the hooks. The URLs in `bodies` pass registration, so that the rest of a body is looked at."""
    server = api.ok("POST", "/v1/mcp-servers", {"name": "spare", "server_url": mcp.url}, 201)
    url = "https://service.invalid/"
    per_user = {"server_url": url, "auth_mode": "per_user", "fields": [{"name": "api_key"}]}
    unlisted = api.ok("POST", "/v1/mcp-servers", {"name": "unlisted", **per_user}, 201)  # asks no server
    api.say(not_empty := api.thread())  # or DELETE /v1/threads/empty takes it first
    tools = [
        {"webhook_url": url, "provider": None},
        {"provider": "qlaud-builtin/http-call", "config": {"url": url}},
        {},
    ]
    return {
        **vars(made),
        "ids": {
            "threads": made.threads,
            "tools": made.tools,
            "mcp-servers": [unlisted["id"], made.servers[0]],
            "credentials": made.credentials[:1],
            "keys": made.keys,
            "files": [made.file],
            "models": ["test/echo"],
            "agents": made.agents[:1],
            "issuers": made.issuers[:1],
        },
        "doomed": {
            "threads": [not_empty],
            "tools": [api.tool(endpoint.url, "spare_tool")],
            "mcp-servers": [server["id"]],
            "credentials": made.credentials[1:],
            "keys": made.keys[1:],
            "agents": made.agents[1:],
            "issuers": made.issuers[1:],
            "end-users": ["zoe"],
        },
        "bodies": {
            "POST /v1/tools": tools,
            "PUT /v1/tools/{id}": tools,
            "POST /v1/mcp-servers": [per_user, {"server_url": url}],
            "PATCH /v1/mcp-servers/{id}": [{}],
            "POST /v1/agents": [{"model": "test/echo"}],
            "POST /v1/issuers": [{"issuer": url, "audience": "app", "agents": []}],
            "PATCH /v1/tools/{id}/config": [{"url": url, "webhook_url": url}, {}],
            "POST /v1/credentials": [
                {"name": "made", "type": "bearer", "data": {"token": "sk-7Qx2Lm9v"}},
                {"type": "basic", "data": {"username": "ann"}},
            ],
        },
    }
