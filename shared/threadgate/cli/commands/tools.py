"""`threadgate tools`"""

import json
import os
from typing import Annotated, Any

import typer

from threadgate.cli.commands import importing
from threadgate.cli.options import (
    LOCAL,
    Encoding,
    Json,
    Key,
    Limit,
    Metadata,
    Url,
    User,
    Yes,
    connect,
    object_option,
)
from threadgate.cli.paths import path_of
from threadgate.cli.terminal import confirm, line, note, say, show_fields, show_json, show_table, when

app = typer.Typer(no_args_is_help=True, help="Register, try and inspect tools.")

Tool = Annotated[str, typer.Argument(help="The tool's name or id.")]


@app.command()
def apply(
    files: Annotated[list[str], typer.Argument(help="YAML or JSON files, folders of them, or - for stdin.")],
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Check everything and change nothing.")] = False,
    encoding: Encoding = None,
    as_json: Json = False,
    url: Url = LOCAL,
    key: Key = "",
) -> None:
    """Create or update the tools in the files. ${NAME} is read from the environment."""
    from threadgate.cli.toolfiles import apply, definitions, environment

    results = []
    with connect(url, key) as client:
        variables = environment.Environment(os.environ)
        tools = definitions.load(files, encoding, variables)
        try:
            for result in apply.apply(client, tools, variables, dry_run):
                results.append(result)
                if not as_json:
                    _show_applied(result)
        finally:
            # Also after a failure, since a new webhook's secret is given only once.
            if as_json and results:
                show_json(results)
    if refused := [result for result in results if result["action"] == "refused"]:
        if len(tools) > 1 and all(result["dry_run"] for result in results):
            note("No tool was changed.")
        for result in refused:
            note(f"threadgate: {result['file']}: {result['name']}: {result['error']}")
        raise typer.Exit(1)


app.command("import")(importing.import_tools)


@app.command("list")
def list_tools(as_json: Json = False, url: Url = LOCAL, key: Key = "") -> None:
    """List the registered tools."""
    with connect(url, key) as client:
        tools = sorted(client.items("/v1/tools"), key=lambda tool: tool["name"])
    if as_json:
        return show_json(tools)
    rows = [(t["name"], t["provider"].rpartition("/")[2], _guards(t), t["id"]) for t in tools]
    return show_table(["NAME", "KIND", "GUARDS", "?ID"], rows, "No tools yet. `tools apply FILE` adds some.")


@app.command()
def test(
    tool: Tool,
    given: Annotated[
        str | None, typer.Argument(metavar="[INPUT]", help="What a model would send: JSON, YAML or @FILE.")
    ] = None,
    user: User = None,
    metadata: Metadata = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show the request and send nothing.")] = False,
    encoding: Encoding = None,
    as_json: Json = False,
    url: Url = LOCAL,
    key: Key = "",
) -> None:
    """Call a tool without a model. The exit status is 1 if the call fails."""
    with connect(url, key) as client:
        body = {
            "input": object_option("INPUT", given, encoding),
            "metadata": object_option("--metadata", metadata, encoding),
            "end_user_id": user,
            "dry_run": dry_run,
        }
        if "/" in tool:  # an MCP server's
            tool, body["tool"] = tool.split("/", 1)
        fired = client.call("POST", path_of("tools", client.tool_id(tool), "test"), body)
    (show_json if as_json else _show_call)(fired)
    if not fired["ok"]:
        raise typer.Exit(1)


@app.command()
def logs(
    tool: Tool,
    limit: Limit = 20,
    full: Annotated[bool, typer.Option("--full", help="Show each request and reply.")] = False,
    as_json: Json = False,
    url: Url = LOCAL,
    key: Key = "",
) -> None:
    """Show a tool's latest calls. A ! marks one that tried to set a locked field."""
    with connect(url, key) as client:
        calls = client.items(path_of("tools", client.tool_id(tool), "invocations"), limit or None)
    if as_json:
        show_json(calls)
    elif full and calls:
        for call in calls:
            _show_call(call)
            say()
    else:
        rows = [
            (
                when(c["created_at"]),
                c["end_user_id"],
                _outcome(c),
                c["status"],
                c["latency_ms"],
                _tried(c, 60),
            )
            for c in calls
        ]
        show_table(["TIME", "USER", "RESULT", ">HTTP", ">MS", "TRIED"], rows, "No calls in the last 30 days.")


@app.command()
def delete(
    tools: Annotated[list[str], typer.Argument(help="Names or ids.")],
    yes: Yes = False,
    as_json: Json = False,
    url: Url = LOCAL,
    key: Key = "",
) -> None:
    """Delete tools, with their secrets."""
    with connect(url, key) as client:
        paths = dict.fromkeys(path_of("tools", client.tool_id(tool)) for tool in tools)
        names = ", ".join(client.call("GET", path)["name"] for path in paths)
        confirm(f"Delete {names}?", yes)
        deleted = [client.call("DELETE", path) for path in paths]
    return show_json(deleted) if as_json else say(f"Deleted {line(names)}.")


def _show_applied(result: dict[str, Any]) -> None:
    action = result["action"]
    if action == "refused":
        return
    if action != "unchanged":
        action = f"would {action}" if result["dry_run"] else f"{action}d"
    detail = ", ".join(result["changes"]) if action != "created" else result["id"]
    say(f"{action:<{13 if result['dry_run'] else 10}}", end="", fg=None if action == "unchanged" else "green")
    say(line(f"{result['name']}  {detail}".rstrip()))
    if "secret" in result:
        say(f"  Its signing secret is shown only this once: {line(result['secret'])}")
    for warning in result["warnings"]:
        note(f"  warning: {result['name']}: {warning}", fg="yellow")


def _show_call(call: dict[str, Any]) -> None:
    status = f", HTTP {call['status']}" if call["status"] else ""
    say(line(f"{_outcome(call)}{status}, {call['latency_ms']} ms"), fg="green" if call["ok"] else "red")
    request = call["request"] or {}
    headers = request.get("headers") or {}
    show_fields(
        [
            ("time", when(call.get("created_at"))),
            ("user", call.get("end_user_id")),
            ("thread", call.get("thread_id")),
            ("request", request and f"{request['method']} {request['url']}"),
            # The log cuts a long part to a string.
            *(
                [("", f"{k}: {v}") for k, v in headers.items()]
                if isinstance(headers, dict)
                else [("", headers)]
            ),
            ("body", request.get("body")),
            ("locked", _names(call["locked_fields"])),
        ]
    )
    show_fields([("tried", _tried(call))], fg="yellow")
    show_fields(
        [
            ("error", call["error_message"]),
            ("model sees", call["llm_message"] if call["llm_message"] != call["error_message"] else None),
            ("output", None if call["dry_run"] or not call["ok"] else call.get("output")),
            ("reply", call.get("response")),
        ]
    )


def _outcome(call: dict[str, Any]) -> str:
    if call.get("finished") is False:
        return "no outcome"
    if not call["ok"]:
        return str(call["error_code"]).removeprefix("HTTP_TOOL_")
    return "dry run" if call["dry_run"] else "ok"


def _tried(call: dict[str, Any], most: int | None = None) -> str | None:
    unsent = [line(call[part], most) for part in ("attempted", "dropped") if call.get(part)]
    return f"! {' '.join(unsent)}" if unsent else None


def _guards(tool: dict[str, Any]) -> str:
    locks = tool["config"].get("lock_input_fields")
    locked = _names(json.loads(locks.strip() or "null") if isinstance(locks, str) else locks)
    rate = tool["rate_limit_per_minute"]
    gate = {True: "approval", "after_untrusted": "approval after untrusted"}.get(tool["requires_approval"])
    guards = [locked and f"locks {locked}", gate, rate and f"{rate}/min"]
    return "; ".join(filter(None, guards))


def _names(names: Any) -> str:
    return names if isinstance(names, str) else ", ".join(names or ())
