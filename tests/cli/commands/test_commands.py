"""`keys`, `threads` and `usage`, and what all commands share."""

import re
import subprocess
import sys
from contextlib import closing
from datetime import UTC, datetime

from tests.support.client import Api, call_line, eventually
from tests.support.processes import free_port
from tests.support.providers import claude
from tests.support.running import in_thread
from tests.support.stub import Answer
from tests.support.tools.discovery import register
from threadgate.cli.terminal import show_table

NASTY = "\x1b]0;title\x07\x9b2J\u202e[red]x[/red]"
SHOWN = r"\x1b]0;title\x07\x9b2J\u202e[red]x[/red]"


def test_a_key_is_made_capped_and_revoked(cli, api):
    secret = cli(
        "keys", "create", NASTY, "--user", "alice", "--metadata", "plan: pro", "--cap", "2.50"
    ).stdout
    with Api(api.url, secret.strip()) as bound:
        assert bound.ok("POST", "/v1/threads", {}, 201)["metadata"] == {"plan": "pro"}
    [key] = cli.json("keys", "list")
    assert key["name"] == NASTY and f"{SHOWN}  user alice  $2.50" in cli("keys", "list").stdout
    assert cli.json("keys", "cap", key["id"], "none")["max_spend_usd"] is None
    assert "number of dollars" in cli.fails("keys", "cap", key["id"], "nan")
    assert "needs an admin key" in cli.fails("keys", "list", THREADGATE_API_KEY=secret)
    assert "starts with key_" in cli.fails("keys", "revoke", secret, "--yes")
    cli("keys", "revoke", key["id"], "--yes")
    assert cli.json("keys", "list") == [] and cli.json("keys", "list", "--all")[0]["revoked"]
    assert cli.json("keys", "create", "ci", "--admin")["scope"] == "admin"
    assert "every tool" in cli("keys", "create", "phone", "--user", "ann").stderr
    assert cli.json("keys", "create", "phone", "--user", "ann", "--agent", "a", "--agent", "b")["agents"] == [
        "a",
        "b",
    ]


def test_threads_are_listed_read_and_deleted(cli, api, endpoint):
    thread = cli("threads", "create", "--user", NASTY).stdout.strip()
    api.say(thread, f"{NASTY}\n{call_line(q=NASTY)}", tools=[api.tool(endpoint.url)])
    api.thread(end_user_id="bob")
    assert [found["id"] for found in cli.json("threads", "list", "--user", NASTY)] == [thread]
    shown = cli("threads", "show", thread).stdout + cli("threads", "list").stdout
    assert shown.count(SHOWN) == 4 and "-> lookup" in shown and shown.replace("\n", "").isprintable()
    assert [row["seq"] for row in cli.json("threads", "show", thread, "-n", 2)["messages"]] == [3, 4]
    assert cli.json("threads", "cancel", thread)["cancelled"] is False
    cli("threads", "delete", thread, "--yes")
    assert "No such thread" in cli.fails("threads", "show", thread)
    assert "No such thread" in cli.fails("threads", "delete", "..", "--yes")


def test_threads_are_searched(cli, loop, store, tmp_path):
    with in_thread(loop, store, {"THREADGATE_SEARCH": "on"}, tmp_path / "data") as api:
        threads = {user: api.thread(end_user_id=user) for user in ("alice", "bob")}
        for thread in threads.values():
            api.say(thread, f"Where is my parcel? {NASTY}", tools=[])
        search = "threads", "search", "my", "parcel", "--user", "bob", "--url", api.url
        shown = eventually(lambda: cli(*search).stdout)
    assert threads["bob"] in shown and threads["alice"] not in shown and r"\x9b2J\u202e[red]" in shown


def test_a_list_goes_on_past_its_first_page(cli, api):
    made = {api.thread() for _ in range(102)}
    assert {thread["id"] for thread in cli.json("threads", "list", "-n", 0)} == made
    assert len(cli.json("threads", "list", "-n", 101)) == 101


def test_usage_is_summed_over_whole_days(cli, api):
    today = datetime.now(UTC).date()
    cost = api.say(api.thread(), model=claude.MODEL, tools=[])["cost_micros"]
    api.ok("POST", "/v1/billing/credits", {"amount_usd": 5})
    shown = cli("usage", "--from", today).stdout
    assert re.search(rf"{claude.MODEL} +1 +12 +0 +18 +\${cost / 1e6:.6f}", shown) and "has $5.00" in shown
    [day] = cli.json("usage", "--from", today)["by_day"]
    assert cli.json("usage", "--from", day["day"], "--to", day["day"])["total_cost_micros"] == cost
    assert cli.json("usage", "--from", "2020-01-01", "--to", "2020-01-31")["request_count"] == 0
    assert "in the future" in cli("usage", "--from", "2200-01-01", status=2).stderr


def test_a_problem_with_the_connection_or_key_is_one_line(cli, api, endpoint):
    assert "Set THREADGATE_API_KEY" in cli.fails("tools", "list", THREADGATE_API_KEY=None)
    assert "wrong or has been revoked. Check THREADGATE_API_KEY" in cli.fails("usage", "--key", "wrong")
    assert "The connection failed" in cli.fails("chat", "Hi", "--url", f"http://127.0.0.1:{free_port()}")
    assert "must start with https://" in cli.fails("keys", "list", "--url", api.url.removeprefix("http://"))
    assert "Check the URL" in cli.fails("keys", "list", "--url", f"{api.url}/prod")
    assert "not valid UTF-8" in cli.fails("threads", "create", "--user", "caf\udce9")
    endpoint.queue(Answer(b"<html>"), Answer(b"{}"), Answer(b"", 502), Answer(b"", 301, {"location": "/new"}))
    for expected in ("not threadgate's", "not threadgate's", "may be down", "redirects to: /new"):
        assert expected in cli.fails("threads", "list", "--url", endpoint.url)


def test_a_narrow_terminal_never_cuts_a_cell(capsys, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", "20")
    for last, expected in (("ID", ["NAME", "a", "ID", "x" * 30]), ("?ID", ["NAME", "a"])):
        show_table(["NAME", last], [["a", "x" * 30]], "")
        assert re.sub(r"\x1b\[\d+m", "", capsys.readouterr().out).split() == expected


def test_help_loads_nothing_heavy():
    script = "import sys, threadgate.cli.main; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"httpx", "yaml", "pydantic", "starlette", "boto3", "rich"} & {*loaded}


def test_an_mcp_server_and_a_meta_tool_can_be_named(cli, api, loop):
    from tests.support.tools.mcp import McpServer  # the SDK takes a second to import

    with closing(McpServer(loop)) as mcp:
        server = register(api, mcp)["id"]
        assert cli.json("tools", "test", "linear/list_teams")["ok"]
        for name in ("linear", server):
            cli("chat", "--tool", name, call_line("linear/list_teams"))
    assert len(cli.json("tools", "logs", "linear")) == len(mcp.calls) == 3
    cli("chat", "--discover", call_line("qlaud_search_tools", intent="teams"))
    assert len(cli.json("tools", "logs", "qlaud_search_tools")) == 1
