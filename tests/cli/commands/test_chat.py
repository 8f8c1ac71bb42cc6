"""`threadgate chat`, and the Python client among the examples."""

import json
import os
import pty
import runpy
import select
import signal
import subprocess
import sys

import pytest

from tests import ROOT
from tests.support.client import call_line
from tests.support.processes import clean_env
from tests.support.providers import claude
from tests.support.stub import DROP

CLIENT = ROOT / "examples/client.py"


def env_of(cli):
    return clean_env(TERM="xterm", **{name: value for name, value in cli.env.items() if value})


def thread_of(result):
    return result.stderr.split()[-1]


def test_a_piped_turn_gives_only_the_reply_and_can_be_continued(cli, api):
    first = cli("chat", "--user", "alice", stdin="Grüß dich\r\n".encode("utf-16"))
    assert first.stdout == "Grüß dich\n"
    assert (
        cli("chat", "Sum", "up:", "-", "--thread", thread_of(first), stdin="notes").stdout
        == "Sum up:\n\nnotes\n"
    )
    assert len(api.rows(thread_of(first))) == 4
    assert "There is no message" in cli.fails("chat", stdin=" \n")


def test_tool_status_goes_to_standard_error(cli, api, endpoint):
    api.tool(endpoint.url)
    result = cli("chat", "--tool", "lookup", call_line(q=1) + "\n" + call_line("other"))
    assert result.stdout.startswith('lookup returned: {"ok":')
    for status in ('-> lookup {"q": 1}', "<- lookup is done", "<- other failed"):
        assert status in result.stderr
    events = [
        json.loads(line) for line in cli("chat", "--all-tools", "--json", call_line()).stdout.splitlines()
    ]
    assert events[-1]["type"] == "qlaud.done" and len(endpoint.requests) == 2
    search = call_line("qlaud_search_tools", intent="lookup")
    assert '"name":"lookup"' in cli("chat", "--discover", search).stdout
    assert "qlaud_search_tools failed" in cli("chat", search).stdout


def test_a_model_cannot_drive_the_terminal(cli, upstream):
    pieces = claude.text(0, "a\x1b", "]52;c;eA==\x07\r\x9b2J[link=x]\u202e 👩‍💻")
    upstream.queue(claude.stream(claude.start(), *pieces, *claude.end("max_tokens")))
    result = cli("chat", "Hi", "-m", claude.MODEL)
    assert result.stdout == "a\\x1b]52;c;eA==\\x07\\x9b2J[link=x]\\u202e 👩‍💻\n"
    assert "Raise --max-tokens" in result.stderr and "12 tokens in, 18 out, $0.000" in result.stderr


def test_with_nobody_to_ask_a_call_waits_for_its_approval(cli, api, endpoint):
    api.tool(endpoint.url, extra={"requires_approval": True})
    calls = call_line(note="x" * 500 + "\U000e0041") + "\n" + call_line()
    waiting = cli("chat", "-t", "lookup", stdin=calls, status=3)
    assert "x" * 500 + r"\U000e0041" in waiting.stderr and endpoint.requests == []
    assert "Waiting for approval" in cli("threads", "show", thread_of(waiting)).stdout
    assert cli("chat", "--thread", thread_of(waiting), "--approve", "all").stdout.count("returned") == 2
    assert "lookup failed" in cli("chat", "-t", "lookup", "--approve", "none", call_line()).stdout
    assert len(endpoint.requests) == 2


def test_a_turn_that_fails_says_why(cli, api, upstream):
    assert "nope" in cli.fails("chat", "Hi", "-m", "nope") and api.ok("GET", "/v1/threads")["data"] == []
    upstream.queue(claude.stream(claude.start(), *claude.text(0, "Half")[:2], DROP))
    result = cli("chat", "Hi", "-m", claude.MODEL, status=1)
    assert result.stdout == "Half\n" and result.stderr.splitlines()[-1].startswith("threadgate: ")


def test_a_conversation_in_a_terminal(cli, api, endpoint, upstream):
    api.tool(endpoint.url, extra={"requires_approval": True})
    tool_gate = endpoint.gate()
    endpoint.queue(lambda request: tool_gate.hold() or endpoint.default)
    upstream.queue(claude.calls(("lookup", {"n": 1})), claude.says("Found."))
    upstream.queue(claude.calls(("lookup", {"n": 2})), claude.says("Skipped."))
    upstream.queue(claude.stream(claude.start(), *claude.text(0, "Once upon")[:2], upstream.gate()))
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "threadgate", "chat", "-t", "lookup", "-m", claude.MODEL]
    process = subprocess.Popen(command, stdin=theirs, stdout=theirs, stderr=theirs, env=env_of(cli))
    screen = bytearray()

    def after(shown, typed=""):
        while shown.encode() not in screen:
            assert select.select([ours], [], [], 60)[0], screen
            screen.extend(os.read(ours, 4096))
        del screen[: screen.index(shown.encode()) + len(shown)]
        os.write(ours, typed.encode())

    try:
        after("> ", "Look\n")
        after("Run it? [y/N]", "y\n")
        after("running lookup")
        tool_gate.open()
        after("Found.")
        after("> ", "Again\n")
        after("Run it? [y/N]", "\n")
        after("Skipped.")
        after("> ", "A story\n")
        after("Once upon")
        process.send_signal(signal.SIGINT)
        after("Cancelled.")
        after("> ", "/exit\n")
        assert process.wait(60) == 0
    finally:
        process.kill()
        os.close(ours)
        os.close(theirs)
    [thread] = api.ok("GET", "/v1/threads")["data"]
    assert api.rows(thread["id"])[-1]["incomplete"] and len(endpoint.requests) == 1


def test_ctrl_c_cancels_a_turn_whose_model_has_not_begun(cli, api, upstream):
    thread, gate = api.thread(), upstream.gate()
    upstream.queue(claude.stream(gate))
    command = [sys.executable, "-m", "threadgate", "chat", "Hi", "--thread", thread, "-m", claude.MODEL]
    with subprocess.Popen(command, env=env_of(cli), stderr=subprocess.PIPE, text=True) as process:
        gate.wait_until_reached()
        process.send_signal(signal.SIGINT)
        assert (process.stderr.read().strip(), process.wait()) == ("Cancelled.", 130)
    assert cli("chat", "Next", "--thread", thread).stdout == "Next\n"


def test_the_example_client_runs(cli):
    command = [sys.executable, "-S", CLIENT, "Hello", "/call current_time"]
    lines = subprocess.check_output(command, env=env_of(cli), text=True).splitlines()
    assert lines[0] == "Hello" and lines[1].startswith("current_time returned: 2")


def test_the_example_client_approves_and_reports_errors(cli, api, endpoint, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    example = runpy.run_path(str(CLIENT))
    gateway = example["Threadgate"](api.url, api.with_key().key["secret"])
    thread, tool = gateway.new_thread("alice"), api.tool(endpoint.url, extra={"requires_approval": True})
    calls = f"{call_line(n=1)}\n{call_line(n=2)}"
    reply = gateway.say(
        thread, calls, model="test/echo", tools=[tool], approve=lambda c: c["input"]["n"] == 2
    )
    assert [line.split()[1] for line in "".join(reply).splitlines()] == ["failed:", "returned:"]
    with pytest.raises(example["GatewayError"], match="nope"):
        list(gateway.say(thread, "Hi", model="nope"))


def test_an_agent_keeps_its_own_tools_and_limits(cli, api, endpoint):
    api.tool(endpoint.url), api.agent(tools=["lookup"])
    key = api.with_key(end_user_id="alice", agents=["support"]).key["secret"]
    assert "lookup returned" in cli("chat", "-m", "agent/support", "--key", key, call_line()).stdout
