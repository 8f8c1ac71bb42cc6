"""examples/support-agent and examples/use-chat, run as their READMEs say."""

import subprocess
import sys
from contextlib import contextmanager

from playwright.sync_api import expect

from tests import ROOT
from tests.console.driving import MARKUP, enter, press
from tests.support.client import MASTER_KEY
from tests.support.processes import clean_env, first_line, node_packages
from tests.support.providers import claude
from tests.support.tools.kinds import log_of

HOME = ROOT / "examples/support-agent"


@contextmanager
def shop(api):
    env = {"THREADGATE_URL": api.url, "SHOP_TOKEN": "shop-7Hq2Lm9vKd4"}
    with first_line([sys.executable, HOME / "backend.py"], PORT="0", **env) as line:
        url = line.split()[-1]
        admin = clean_env(THREADGATE_API_KEY=MASTER_KEY, PORT=url.rpartition(":")[2], **env)
        for _ in range(2):  # a second run replaces what the first made
            said = subprocess.check_output([sys.executable, HOME / "register.py"], env=admin, text=True)
            assert len(said.splitlines()) == 5, said
        yield url


def test_the_browser_needs_only_its_token_and_gets_only_its_own_orders(page, api):
    sent = []
    page.on("request", lambda request: request.url.startswith(api.url) and sent.append(request.headers))
    with shop(api) as url:
        page.goto(url)

        def act(button, answer):
            expect(page.get_by_role("button", name="Send")).to_be_enabled()
            press(page, button)
            expect(page.locator("#log p").last).to_contain_text(answer)

        act("Show Bob's orders", "Walnut desk lamp")
        expect(page.locator(".tool")).to_have_text("Calling my_orders… done")
        act("Cancel my order", "cancelled")
        act("Read the reviews", "A lovely lamp")
        act("Cancel my order", "what others wrote (read_reviews)")
        act("Approve", "cancelled")
        enter(page, {"Message": MARKUP})
        act("Send", MARKUP)

    assert api.ok("GET", "/v1/keys")["keys"] == []
    assert sent and all(headers["authorization"].startswith("Bearer eyJ") for headers in sent)
    logs = {tool["name"]: log_of(api, tool["id"]) for tool in api.ok("GET", "/v1/tools")["data"]}
    [call] = logs["my_orders"]
    assert (call["attempted"], call["request"]["url"]) == ({"customer_id": "bob"}, f"{url}/shop/orders/alice")
    assert [(call["approval"] or {}).get("end_user_id") for call in logs["cancel_order"]] == ["alice", None]


def test_use_chat_approves_reloads_resumes_and_stops(page, api, upstream):
    modules = node_packages() / "node_modules"
    command = [
        modules / ".bin/esbuild",
        ROOT / "examples/use-chat/app.jsx",
        "--bundle",
        "--format=esm",
        "--jsx=automatic",
        "--minify",
    ]
    built = subprocess.check_output(command, env=clean_env(NODE_PATH=str(modules)))
    page.route("**/use-chat/app.js", lambda route: route.fulfill(body=built, content_type="text/javascript"))
    answer = page.locator("article").last

    def send(text, expected):
        page.get_by_label("Message").fill(text), press(page, "Send")
        expect(answer).to_contain_text(expected)

    with shop(api) as url:
        page.goto(f"{url}/use-chat")
        send('/call my_orders {"customer_id": "bob"}', "Walnut desk lamp")
        send("/call read_reviews", "A lovely lamp")
        send('/call cancel_order {"order": 1042}', "Approve")
        page.reload(), press(page, "Approve")
        expect(answer).to_contain_text('"status":"cancelled"')

        api.ok("PUT", "/v1/agents/support", {"model": claude.MODEL})
        upstream.queue(claude.held(gate := upstream.gate()), claude.held(upstream.gate(), "Never"))
        send("Hi", "Hello"), page.reload()
        expect(page.get_by_role("button", name="Stop")).to_be_visible()
        gate.open()
        expect(answer).to_have_text("Hello there")
        send("More", "Never"), press(page, "Stop")
        expect(page.get_by_role("button", name="Stop")).to_be_hidden()
        expect(page.locator("article")).to_have_count(10)
