"""Finds `{{ }}` placeholders and says whose value each is. It knows nothing of escaping."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator
from enum import Enum, auto
from typing import Any, TypeAlias

from msgspec import Struct

from threadgate.domain.identity import EndUser
from threadgate.domain.jsonio import JsonObject

# Leaving out ASCII punctuation keeps the braces of a JSON document from reading as a placeholder.
_NAME = r"(?:[A-Za-z0-9_$@:-]|[^\x00-\x7f\s])+"
_PLACEHOLDER = re.compile(rf"\{{\{{\s*({_NAME}(?:\.{_NAME})*)\s*\}}\}}")
_INDEX = re.compile(r"[0-9]{1,9}")
_SEPARATORS = re.compile(r"[-_. ]")

Path: TypeAlias = tuple[str, ...]

KEYCHAIN_DEFAULT = "token"
"""The field that `keychain.NAME` stands for."""


class Owner(Enum):
    DEVELOPER = auto()
    END_USER = auto()
    MODEL = auto()
    RUN = auto()
    """Computed, or from a pipeline's replies or state. It is trusted no more than the model's."""


class Placeholder(Struct, frozen=True):
    path: tuple[str, ...]
    width: int
    """Its length as written, so that positions in a stand-in text are those of the template."""

    @property
    def owner(self) -> Owner:
        # An unknown namespace is always empty, so it is as fixed as the developer's own text.
        return {"args": Owner.MODEL, "end_user": Owner.END_USER}.get(self.path[0], Owner.DEVELOPER)

    @property
    def untrusted(self) -> bool:
        return self.owner in (Owner.MODEL, Owner.RUN)

    @property
    def uses(self) -> tuple[Path, ...]:
        """The paths that it reads."""
        return (self.path,)

    def __str__(self) -> str:
        return "{{" + ".".join(self.path) + "}}"


Piece: TypeAlias = str | Placeholder


class Scope(Struct, frozen=True):
    """The values of one call."""

    values: JsonObject
    locked: Collection[str] = ()

    def value(self, placeholder: Placeholder) -> Any:
        return lookup(self.values, placeholder.path)

    def is_identity(self, placeholder: Placeholder) -> bool:
        """Whether the value comes from the thread, directly or through a lock."""
        if placeholder.owner is Owner.MODEL and len(placeholder.path) > 1:
            keys = [loosely(step) for step in placeholder.path[1:] if not step.isdecimal()]
            paths = ([*map(loosely, name.split("."))] for name in self.locked)
            return any(keys[: len(path)] == path for path in paths)
        return placeholder.owner is Owner.END_USER


def scan(template: str) -> list[Piece]:
    pieces: list[Piece] = []
    done = 0
    for match in _PLACEHOLDER.finditer(template):
        path = tuple(match[1].split("."))
        if path[0] == "keychain" and len(path) == 2:
            path += (KEYCHAIN_DEFAULT,)
        pieces += template[done : match.start()], Placeholder(path, len(match[0]))
        done = match.end()
    return [piece for piece in (*pieces, template[done:]) if piece]


def substituted(template: str, text_for: Callable[[Path], str | None]) -> str:
    """For plain text, where nothing is escaped. A placeholder that is given None stays as it was written."""

    def fill(match: re.Match[str]) -> str:
        return match[0] if (text := text_for(tuple(match[1].split(".")))) is None else text

    return _PLACEHOLDER.sub(fill, template)


def placeholders(pieces: Iterable[Piece]) -> list[Placeholder]:
    return [piece for piece in pieces if isinstance(piece, Placeholder)]


def lookup(value: Any, path: Iterable[str], default: Any = None) -> Any:
    """The value at a path of keys and list indexes."""
    for name in path:
        if isinstance(value, dict) and name in value:
            value = value[name]
        elif isinstance(value, list) and _INDEX.fullmatch(name) and int(name) < len(value):
            value = value[int(name)]
        else:
            return default
    return value


def members(value: Any) -> Iterator[tuple[str, Any]]:
    """Each key with its value, at every depth."""
    if isinstance(value, dict):
        yield from value.items()
        value = [*value.values()]
    for item in value if isinstance(value, list) else ():
        yield from members(item)


def end_user_values(end_user: EndUser) -> JsonObject:
    return {"end_user": {"id": end_user.id, "metadata": end_user.metadata}}


def names_end_user_value(path: tuple[str, ...]) -> bool:
    return path == ("end_user", "id") or path[:2] == ("end_user", "metadata")


def fold(key: str) -> str:
    """One spelling for all the keys that a case-insensitive receiver might take for the same one."""
    # casefold alone keeps the Turkish dotless and dotted i apart from "i"; Java and .NET do not.
    return unicodedata.normalize("NFKD", key).upper().casefold().replace("\u0307", "")


def loosely(key: str) -> str:
    """One spelling for `customer_id`, `customerId` and `Customer-ID`."""
    return _SEPARATORS.sub("", key.lower() if key.isascii() else fold(key))
