"""`threadgate chat`"""

from typing import Annotated, Any, Literal

import typer

from threadgate.cli import terminal
from threadgate.cli.options import LOCAL, Encoding, Json, Key, Metadata, Url, User, connect, object_option
from threadgate.domain.agents import PREFIX
from threadgate.domain.errors import InvalidRequest


def chat(
    message: Annotated[
        list[str] | None,
        typer.Argument(help="One turn; - adds standard input. With none: a chat, or what is piped."),
    ] = None,
    model: Annotated[
        str, typer.Option("--model", "-m", envvar="THREADGATE_MODEL", help="Such as claude-sonnet-4-6.")
    ] = "test/echo",
    tools: Annotated[
        list[str] | None, typer.Option("--tool", "-t", help="Offer this tool, by name or id. Repeatable.")
    ] = None,
    all_tools: Annotated[bool, typer.Option("--all-tools", help="Offer every tool.")] = False,
    discover: Annotated[bool, typer.Option("--discover", help="Let the model search for tools.")] = False,
    thread: Annotated[str | None, typer.Option(help="Continue this thread.")] = None,
    edit: Annotated[
        int | None,
        typer.Option(min=1, metavar="SEQ", help="Replace this message, and what follows."),
    ] = None,
    regenerate: Annotated[
        bool, typer.Option("--regenerate", help="Answer your last message again, or the one of --edit.")
    ] = False,
    user: User = None,
    metadata: Metadata = None,
    system: Annotated[str | None, typer.Option("--system", "-s", help="The system prompt.")] = None,
    max_tokens: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="For each model call: 4096, or the agent's.")
    ] = None,
    approve: Annotated[
        Literal["ask", "all", "none"], typer.Option(help="What to do with calls that need approval.")
    ] = "ask",
    encoding: Encoding = None,
    as_json: Json = False,
    url: Url = LOCAL,
    key: Key = "",
) -> None:
    """Talk to a model. Its words go to standard output, and the rest to standard error."""
    from threadgate.cli.chatting.chat import Chat
    from threadgate.cli.toolfiles.text import read

    if bool(tools) + all_tools + discover > 1:
        raise typer.BadParameter("Give only one of --tool, --all-tools and --discover.")
    if thread and (user or metadata):
        raise typer.BadParameter("--user and --metadata are for a new thread. Leave them out with --thread.")
    if (edit or regenerate) and not thread:
        raise typer.BadParameter("--edit and --regenerate need --thread.")
    if regenerate and message:
        raise typer.BadParameter("--regenerate sends the same message again. To change it, use --edit SEQ.")
    with connect(url, key) as client:
        is_agent = model.startswith(PREFIX)
        turn: dict[str, Any] = {"model": model, "system": system}
        turn["max_tokens"] = max_tokens or (None if is_agent else 4096)
        if all_tools or discover:
            turn["tools_mode"] = "tenant" if all_tools else "dynamic"
        elif tools or not is_agent:
            turn["tools"] = [client.tool_id(tool) for tool in tools or ()]
        owner = {"end_user_id": user, "metadata": object_option("--metadata", metadata, encoding)}
        talk = Chat(client, thread, owner, turn, approve, as_json)
        if regenerate:
            raise typer.Exit(talk.once("", edit or "last"))
        if not message and not edit and terminal.attended():
            talk.converse()
            return
        words = message or ["-"]
        piped = read("-", encoding).text.rstrip("\n") if "-" in words else ""
        text = "\n\n".join(filter(str.strip, [" ".join(word for word in words if word != "-"), piped]))
        if not text and (edit or not thread):
            raise InvalidRequest("There is no message. Give one as an argument, or on standard input.")
        raise typer.Exit(talk.once(text, edit))
