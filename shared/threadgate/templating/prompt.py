"""`{{end_user...}}` in an agent's system prompt. Any other braces are the prompt's own text."""

from threadgate.domain import jsonio
from threadgate.domain.errors import InvalidRequest
from threadgate.domain.identity import EndUser
from threadgate.domain.messages import Content, text_of
from threadgate.templating.placeholders import (
    Placeholder,
    end_user_values,
    lookup,
    names_end_user_value,
    placeholders,
    scan,
    substituted,
)

_OF_TOOLS = ("args", "secrets", "config", "keychain")


def filled_in(system: Content, end_user: EndUser) -> Content | None:
    """A value stays on one line, so that a name which a user chose cannot begin a paragraph of its own."""

    def text_for(path: tuple[str, ...]) -> str | None:
        if path[0] != "end_user":
            return None
        value = lookup(end_user_values(end_user), path)
        return "" if value is None else " ".join(jsonio.as_text(value).split())

    if isinstance(system, str):
        return text if (text := substituted(system, text_for)).strip() else None
    blocks = ({**block, "text": substituted(block["text"], text_for)} for block in system)
    return [block for block in blocks if block["text"].strip()] or None


def review(system: Content) -> list[str]:
    """Warnings. Raises for a placeholder that could never have a value."""
    found: list[Placeholder] = placeholders(scan(text_of(system)))
    for each in found:
        if each.path[0] == "end_user" and not names_end_user_value(each.path):
            meant = ".".join(("end_user", "metadata", *each.path[1:]))
            raise InvalidRequest(
                f"system: {each} has no value. Write {{{{end_user.id}}}} or {{{{{meant}}}}}."
            )
    unfilled = dict.fromkeys(str(each) for each in found if each.path[0] in _OF_TOOLS)
    return [f"system: {each} stays as it is written. Only end_user is filled in." for each in unfilled][:20]
