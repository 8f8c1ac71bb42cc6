"""The public suites, against `threadgate serve` and a scripted model. Run scripts/conformance."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import httpx

from tests.support.client import MASTER_KEY
from tests.support.processes import clean_env
from tests.support.providers import claude
from tests.support.running import BASE_ENV, Served
from tests.support.stub import Answer, Stub, json_answer

MODEL = "gpt-5-or-claude-sonnet-4"
"""An alias. The suite skips its tests of reasoning for other names."""
TOOLS = {
    "test_simple_text": 200,
    "test_error_handling": 400,
    "test_streaming_elicitation": 200,
    "test_logging_tool": 200,
}
FORMATS = {
    "open-responses": [],
    "openai-chat": [],
    "anthropic": ["--auth-header", "x-api-key", "--no-bearer"],
}
SCENARIOS = (
    *("server-stateless", "tools-list", "tools-call-simple-text", "tools-call-error", "caching"),
    *("http-header-validation", "dns-rebinding-protection"),
)


def model(request):
    """It calls any tool that it is offered, and thinks if it is asked to."""
    if tools := request.json.get("tools"):
        return claude.calls((tools[0]["name"], {"location": "San Francisco"}))
    thought = claude.thinking(0, "15 times 37.", "signed") if "thinking" in request.json else []
    return claude.stream(
        claude.start(), *thought, *claude.text(bool(thought) + 0, "Hello ", "Alice"), *claude.end()
    )


def comply(home, url):
    for name, more in FORMATS.items():
        command = [
            home / "bin/llm-comply",
            "--format",
            name,
            "-u",
            f"{url}/v1",
            "-k",
            MASTER_KEY,
            "-m",
            MODEL,
        ]
        output = subprocess.run(
            [*command, "--json", *more], env=clean_env(), capture_output=True, text=True
        ).stdout
        results = json.loads(output)["results"]
        print(f"llm-comply {name}: {sum(each['status'] == 'passed' for each in results)} of {len(results)}")
        for each in (each for each in results if each["status"] != "passed"):
            print(f"  {each['id']}: {each['status']}", *each.get("errors", ())[:5], sep="\n    ")


def with_key(url):
    """The MCP suite cannot send a key, so this adds one, and changes nothing else."""

    def forward(request):
        headers = {name: value.strip() for name, value in request.headers.items()} | {"x-api-key": MASTER_KEY}
        reply = httpx.request(
            request.method, url + request.path, headers=headers, content=request.body, trust_env=False
        )
        return Answer(
            reply.content, reply.status_code, {"content-type": reply.headers.get("content-type", "")}
        )

    return forward


def conform(home, url, folder):
    programs = home / "node_modules/.bin"
    for scenario in SCENARIOS:
        command = [
            programs / "conformance",
            "server",
            "--url",
            url,
            "--scenario",
            scenario,
            "--spec-version",
            "2026-07-28",
        ]
        env = clean_env() | {"PATH": f"{programs}:{clean_env()['PATH']}"}
        subprocess.run([*command, "-o", folder / scenario], env=env, capture_output=True)
        [report] = (folder / scenario).rglob("checks.json")
        checks = [
            each for each in json.loads(report.read_text()) if each["status"] not in ("INFO", "SKIPPED")
        ]
        print(f"MCP {scenario}: {sum(each['status'] == 'SUCCESS' for each in checks)} of {len(checks)}")
        for each in (each for each in checks if each["status"] != "SUCCESS"):
            print(f"  {each['id']}: {each['status']}: {each.get('errorMessage', '')[:300]}")


def main(home, folder):
    upstream, proxy = Stub(model), Stub(None)
    tools = Stub(
        lambda request: json_answer("This is a simple text response for testing.", int(request.path[1:]))
    )
    env = {
        "ANTHROPIC_API_KEY": "scripted",
        "ANTHROPIC_BASE_URL": upstream.url,
        "THREADGATE_CORS_ORIGINS": proxy.url,
        "THREADGATE_MODEL_ALIASES": json.dumps({MODEL: claude.MODEL}),
    }
    server = Served(folder / "data", folder / "log", {**BASE_ENV, **env})
    try:
        server.connect()
        server.api.agent(
            tools=[server.api.tool(f"{tools.url}/{status}", name) for name, status in TOOLS.items()]
        )
        proxy.default = with_key(server.url)
        comply(home, server.url)
        conform(home, f"{proxy.url}/v1/mcp/support", folder)
    finally:
        server.kill()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(sys.argv[1]).resolve(), Path(temporary))
