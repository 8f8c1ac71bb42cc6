"""The tools that a turn or an agent names: by id, by name, or as `server/tool`."""

from collections.abc import Collection, Mapping, Sequence
from typing import TypeAlias

from msgspec import Struct, field

from threadgate.domain.ids import is_id
from threadgate.domain.tools import MCP, Tool
from threadgate.tools.registry.directory import Directory

Only: TypeAlias = Mapping[str, Collection[str] | None]
"""The ids of the per-user tools and servers that a turn is limited to, each with its tools' names or all."""


class Choice(Struct, frozen=True):
    tools: dict[str, Tool] = field(default_factory=dict)
    """Those that can be offered as they are, by name."""
    personal: dict[str, set[str] | None] = field(default_factory=dict)
    servers: list[Tool] = field(default_factory=list)
    """The per-user ones, whose tools are known only once a user has connected."""
    missing: list[str] = field(default_factory=list)


async def choose(directory: Directory, names: Sequence[str]) -> Choice:
    names, choice = [*dict.fromkeys(names)], Choice()
    known = await _known(directory, names)
    for name in names:
        owner, slash, _ = name.partition("/")
        if (found := known.get(owner)) is None or (slash and found.provider != MCP):
            choice.missing.append(name)
            continue
        wanted = found.name + name.removeprefix(owner)
        if found.per_user:
            earlier = choice.personal.get(found.id, set())
            choice.personal[found.id] = {*earlier, wanted} if slash and earlier is not None else None
        if found.per_user and found.provider == MCP:
            choice.servers.append(found)
        elif tools := [
            tool for tool in await directory.attached([found]) if not slash or tool.name == wanted
        ]:
            choice.tools.update((tool.name, tool) for tool in tools)
        elif slash:
            choice.missing.append(name)
    return choice


async def _known(directory: Directory, names: Sequence[str]) -> dict[str, Tool]:
    """Ids alone are read as they are, so that a cold instance need not load every tool."""
    if all(map(is_id, names)):
        by_id = {tool.id: tool for tool in await directory.store.tools.get_many(names)}
        if len(by_id) == len(names):
            return by_id
    return (await directory.snapshot()).known
