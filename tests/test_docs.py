"""The documentation's examples run, and its links lead somewhere."""

import json
import re
import subprocess
import sys

import pytest

from tests import ROOT
from tests.support.client import MASTER_KEY
from tests.support.docs import blocks
from tests.support.processes import clean_env
from tests.support.sdks import open_shop

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def run_python(code, **env):
    return subprocess.check_output([sys.executable, "-c", code], env=clean_env(**env), text=True).strip()


def test_the_readmes_first_tool_works(api):
    [script] = [block for block in blocks("README.md", "sh") if "curl" in block]
    env = clean_env(URL=api.url, THREADGATE_API_KEY=MASTER_KEY)
    output = subprocess.run(
        ["bash", "-ec", script], env=env, capture_output=True, text=True, check=True
    ).stdout
    assert "event: qlaud.done" in output
    [entry] = json.loads(output.splitlines()[-1])["data"]
    assert entry["ok"] and entry["request"]["url"].endswith("?customer=alice")
    assert entry["attempted"] == {"customer_id": "bob"}
    [first] = blocks("README.md", "python")
    assert run_python(first.replace("http://127.0.0.1:8787", api.url), OPENAI_API_KEY=MASTER_KEY) == "Hello"


def test_the_sdks_examples_work(api, endpoint):
    open_shop(api, endpoint)
    env = {"THREADGATE_URL": api.url, "THREADGATE_API_KEY": MASTER_KEY}
    said = [run_python(block, **env) for block in blocks("docs/sdks.md", "python")]
    assert said == [f'{name} returned: {{"status":"shipped"}}' for name in ("refund", "lookup")]


def test_the_example_tool_registers_without_a_warning(api):
    assert api.ok("POST", "/v1/tools", json.loads(blocks("docs/tools.md", "json")[0]), 201)["warnings"] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_example_agent_is_made_without_a_warning_and_answers(api):
    api.ok("POST", "/v1/tools", json.loads(blocks("docs/tools.md", "json")[0]), 201)
    agent, turn = map(json.loads, blocks("docs/agents.md", "json"))
    assert api.ok("POST", "/v1/agents", agent, 201)["warnings"] == []
    assert api.ok("POST", f"/v1/threads/{api.thread()}/messages", turn)["content"][0]["text"] == "OK"
