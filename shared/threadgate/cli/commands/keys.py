"""`threadgate keys`"""

import math
from typing import Annotated, Any

import typer

from threadgate.cli.options import LOCAL, Json, Key, Metadata, Url, Yes, connect, object_option
from threadgate.cli.paths import path_of
from threadgate.cli.terminal import confirm, dollars, line, note, say, show_json, show_table, when
from threadgate.domain.errors import InvalidRequest

app = typer.Typer(no_args_is_help=True, help="Make, cap and revoke API keys.")

KeyId = Annotated[str, typer.Argument(metavar="ID", help="The key's id, from `keys list`.")]


@app.command("list")
def list_keys(
    revoked: Annotated[bool, typer.Option("--all", help="Include revoked keys.")] = False,
    as_json: Json = False,
    url: Url = LOCAL,
    key: Key = "",
) -> None:
    """List the keys, newest first."""
    with connect(url, key) as client:
        keys = [each for each in client.items("/v1/keys", field="keys") if revoked or not each["revoked"]]
    if as_json:
        return show_json(keys)
    rows = [(k["name"], _reach(k), _cap(k), when(k["last_used_at"]), k["id"]) for k in keys]
    return show_table(["NAME", "SCOPE", ">CAP", "LAST USED", "ID"], rows, "No keys. `keys create` makes one.")


@app.command()
def create(
    name: Annotated[str, typer.Argument(help="What the key is for.")],
    admin: Annotated[bool, typer.Option("--admin", help="Let it manage keys and tools.")] = False,
    user: Annotated[str | None, typer.Option("--user", "-u", help="Bind it to this end user.")] = None,
    metadata: Metadata = None,
    agent: Annotated[
        list[str] | None, typer.Option("--agent", help="Restrict it to this agent. It may be repeated.")
    ] = None,
    cap: Annotated[str, typer.Option(metavar="USD", help="The most that it may ever spend.")] = "none",
    as_json: Json = False,
    url: Url = LOCAL,
    key: Key = "",
) -> None:
    """Make a key. Its secret is printed this once, alone on standard output."""
    with connect(url, key) as client:
        body = {
            "name": name,
            "scope": "admin" if admin else "standard",
            "end_user_id": user,
            "metadata": object_option("--metadata", metadata),
            "max_spend_usd": _amount(cap),
            "agents": agent or None,
        }
        made = client.call("POST", "/v1/keys", body)
    if as_json:
        return show_json(made)
    for warning in made.get("warnings", ()):
        note(f"Warning: {warning}")
    note(f"Made {made['id']} ({_reach(made)}). Its secret is shown only this once:")
    return say(line(made["secret"]))


@app.command()
def cap(
    key_id: KeyId,
    usd: Annotated[str, typer.Argument(help="Dollars, or none.")],
    as_json: Json = False,
    url: Url = LOCAL,
    key: Key = "",
) -> None:
    """Set or remove the most that a key may ever spend."""
    with connect(url, key) as client:
        changed = client.call("PATCH", path_of("keys", _id(key_id)), {"max_spend_usd": _amount(usd)})
    if as_json:
        return show_json(changed)
    return say(line(f"The cap of {key_id} is {_cap(changed) or 'removed'}."))


@app.command()
def revoke(key_id: KeyId, yes: Yes = False, as_json: Json = False, url: Url = LOCAL, key: Key = "") -> None:
    """Revoke a key, at once and for good."""
    with connect(url, key) as client:
        confirm(f"Revoke {_id(key_id)}?", yes)
        reply = client.call("DELETE", path_of("keys", key_id))
    return show_json(reply) if as_json else say(line(f"Revoked {key_id}."))


def _id(given: str) -> str:
    """A secret given by mistake must not end up in a URL, where it would be logged."""
    if not given.strip().startswith("key_"):
        raise InvalidRequest("Give the key's id, which starts with key_. `keys list` shows the ids.")
    return given


def _amount(given: str) -> float | None:
    if given.lower() == "none":
        return None
    try:
        if math.isfinite(amount := float(given.removeprefix("$"))):
            return amount
    except ValueError:
        pass
    raise InvalidRequest("The cap must be a number of dollars, such as 2.50, or none.")


def _reach(key: dict[str, Any]) -> str:
    if key["revoked"]:
        return "revoked"
    return f"user {key['end_user_id']}" if key["end_user_id"] else str(key["scope"])


def _cap(key: dict[str, Any]) -> str | None:
    return None if key["max_spend_usd"] is None else dollars(key["max_spend_usd"] * 1_000_000)
