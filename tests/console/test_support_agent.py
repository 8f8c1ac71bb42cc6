"""examples/support-agent, run as its README says."""

import subprocess
import sys

from playwright.sync_api import expect

from tests import ROOT
from tests.console.driving import MARKUP, enter, press
from tests.support.client import MASTER_KEY
from tests.support.processes import clean_env, first_line
from tests.support.tools.kinds import log_of

HOME = ROOT / "examples/support-agent"


def test_the_browser_needs_only_its_token_and_gets_only_its_own_orders(page, api):
    env, sent = {"THREADGATE_URL": api.url, "SHOP_TOKEN": "shop-7Hq2Lm9vKd4"}, []
    page.on("request", lambda request: request.url.startswith(api.url) and sent.append(request.headers))
    with first_line([sys.executable, HOME / "backend.py"], PORT="0", **env) as line:
        url = line.split()[-1]
        admin = clean_env(THREADGATE_API_KEY=MASTER_KEY, PORT=url.rpartition(":")[2], **env)
        for _ in range(2):  # a second run replaces what the first made
            said = subprocess.check_output([sys.executable, HOME / "register.py"], env=admin, text=True)
            assert len(said.splitlines()) == 5, said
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
