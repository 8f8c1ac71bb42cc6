"""Keys, credentials and usage, and the frame around every page."""

from contextlib import AsyncExitStack
from types import SimpleNamespace

from playwright.sync_api import expect

from tests.console.driving import control, enter, field, follow, press, say, sees, titled
from tests.support.client import MASTER_KEY, Api
from tests.support.providers import claude
from threadgate.api.apps import create_app
from threadgate.cli.server import listen, serving


def test_a_key_is_made_capped_and_revoked_and_its_usage_shown(page, visit, api, upstream):
    visit("keys")
    press(page, "New key")
    control(page, "Kind").select_option("bound")
    enter(
        page,
        {
            "Name": "phone",
            "End user": "alice",
            "Metadata": '{"plan": "pro"}',
            "Spending cap in dollars": "1,5",
        },
    )
    press(page, "Create key")
    expect(field(page, "max_spend_usd").get_by_role("alert")).to_contain_text("point")
    enter(page, {"Spending cap in dollars": "15"})
    press(page, "Create key")
    secret = page.locator(".secret code").inner_text()
    press(page, "Done")
    sees(page, "Bound to alice", "$15.00")
    assert secret not in page.content()

    bound = Api(api.url, secret)
    thread = bound.ok("POST", "/v1/threads", {}, 201)
    assert thread["metadata"] == {"plan": "pro"}
    upstream.queue(
        claude.stream(claude.start(100_000), *claude.text(0, "Hi"), *claude.end(output_tokens=10_000))
    )
    bound.say(thread["id"], model=claude.MODEL)
    api.say(api.thread())
    press(page, "Usage of phone")
    expect(page.get_by_role("dialog")).to_contain_text("$0.45")
    page.keyboard.press("Escape")
    expect(page.get_by_role("button", name="Usage of phone")).to_be_focused()
    press(page, "Cap of phone")
    enter(page, {"Spending cap in dollars": ""})
    press(page, "Save")
    expect(page.locator('td[data-label="Cap"]')).to_have_text("None")
    press(page, "Revoke phone")
    press(page, "Revoke")
    sees(page, "Revoked")
    assert bound.get("/v1/threads").status_code == 401

    follow(page, "Usage")
    expect(page.get_by_role("img", name=": $0.45")).to_be_visible()
    for name in ("phone", claude.MODEL):
        expect(page.get_by_role("row", name=name).locator(".number")).to_have_text(["1", "110,000", "$0.45"])
    control(page, "Show").select_option("calls")
    expect(page.get_by_role("img", name=": 2")).to_be_visible()
    press(page, "Add credit")
    enter(page, {"Amount in dollars": "20"})
    page.keyboard.press("Enter")
    sees(page, "$20.00")


def test_a_credential_is_added_changed_and_deleted(page, visit, api, endpoint):
    visit("connections/credentials")
    press(page, "New credential")
    control(page, "Type").select_option("api_key")
    enter(page, {"Name": "shop", "Header": "X-Shop-Key", "Value": "first-0123456789"})
    press(page, "Save credential")
    press(page, "Update shop")
    enter(page, {"Value": "second-0123456789"})
    press(page, "Save")
    expect(page.get_by_role("dialog")).to_have_count(0)
    api.fire(api.tool(endpoint.url, auth="shop"))
    assert endpoint.requests[0].headers["x-shop-key"] == "second-0123456789"
    press(page, "Delete shop")
    press(page, "Delete")
    sees(page, "No credentials yet")


def test_the_key_is_kept_only_if_asked_and_dropped_when_refused(page, api):
    def sign_in(secret):
        enter(page, {"Admin key": secret})
        press(page, "Sign in")

    def kept():
        return page.evaluate("[sessionStorage, localStorage].map(Object.values)")

    admin = api.with_key(scope="admin").key
    page.refusals += [401, 403, "ERR_INTERNET_DISCONNECTED"]
    page.goto(f"{api.url}/console/#/usage")
    for secret, cause in [
        ("wröng…", "wrong or has been revoked"),
        (api.with_key().key["secret"], "not an admin key"),
    ]:
        sign_in(secret)
        expect(page.get_by_role("alert")).to_contain_text(cause)
    sign_in(admin["secret"])
    titled(page, "Usage")
    assert kept() == [[admin["secret"]], []]

    page.context.set_offline(True)
    follow(page, "Keys")
    sees(page, "could not be reached")
    page.context.set_offline(False)
    api.ok("DELETE", f"/v1/keys/{admin['id']}")
    press(page, "Try again")
    sees(page, "no longer accepts your key")
    assert kept() == [[], []]

    control(page, "Remember on this device").check()
    sign_in(MASTER_KEY)
    titled(page, "Keys")
    assert kept() == [[], [MASTER_KEY]]
    press(page, "Sign out")
    titled(page, "Sign in to the console")
    assert kept() == [[], []]


def test_it_works_behind_a_proxy_that_strips_a_prefix(page, visit, api, loop):
    app, strays = create_app(api.gateway), []

    async def proxy(scope, receive, send):
        if not scope["path"].startswith("/console/prod/"):
            strays.append(scope["path"])
        await app({**scope, "path": scope["path"].removeprefix("/console/prod")}, receive, send)

    stack = AsyncExitStack()
    base = loop.run(stack.enter_async_context(serving(proxy, listen("127.0.0.1", 0)))) + "/console/prod"
    try:
        visit("playground", at=SimpleNamespace(url=base))
        say(page, "Through the prefix")
        sees(page, "1 model call")
        page.goto(page.url.replace("/console#", "/console/#"))
        expect(page.locator(".text")).to_have_text(["Through the prefix"] * 2)
    finally:
        loop.start(stack.aclose())
    assert strays == []


def test_a_bound_key_can_be_restricted(page, visit, api):
    api.agent(), visit("keys"), press(page, "New key")
    control(page, "Kind").select_option("bound")
    enter(page, {"Name": "phone", "End user": "alice", "Agents": "support, sales"})
    press(page, "Create key")
    expect(page.locator("dialog")).to_contain_text("no agent called 'sales'")
    press(page, "Done")
    sees(page, "Only support, sales")
