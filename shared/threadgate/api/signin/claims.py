"""Whom a verified token stands for."""

from collections.abc import Iterator, Sequence
from typing import Any

from threadgate.domain.errors import Unauthenticated
from threadgate.domain.identity import EndUser
from threadgate.domain.jsonio import JsonObject
from threadgate.storage.records.access.issuers import Issuer
from threadgate.templating.placeholders import lookup

MAX_USER_CHARS = 256
_EDITABLE = (
    "user_metadata",
    "unsafe_metadata",
    "name",
    "nickname",
    "given_name",
    "family_name",
    "preferred_username",
)
_TO_VERIFY = ("email", "phone_number")


def refused(why: str) -> Unauthenticated:
    return Unauthenticated(f"The sign-in token was refused: {why}.")


def user_of(claims: JsonObject, issuer: Issuer, issuers: Sequence[Issuer]) -> EndUser:
    """A field whose claim the token lacks is null, and so hides what a thread has under that name."""
    _check_signed_in(claims, issuer)
    named, claim = _value(claims, issuer.user_claim), ".".join(_path(issuer.user_claim))
    if type(named) not in (str, int) or not str(named).strip():
        raise refused(f"its user claim ({claim}) is missing, not verified, or not a string")
    if len(user := f"{issuer.user_prefix}{named}") > MAX_USER_CHARS:
        raise refused(f"its user claim ({claim}) gives an id of over {MAX_USER_CHARS} characters")
    if any(
        other.user_prefix and user.startswith(other.user_prefix) for other in issuers if other.id != issuer.id
    ):
        raise refused(f"its user claim ({claim}) begins with another issuer's user_prefix")
    return EndUser(user, {field: _value(claims, source) for field, source in issuer.metadata_claims.items()})


def warnings_for(issuer: Issuer) -> Iterator[str]:
    sources = {f"metadata_claims.{field}": source for field, source in issuer.metadata_claims.items()}
    for place, source in {"user_claim": issuer.user_claim, **sources}.items():
        first, *_ = _path(source)
        if isinstance(source, str) and "." in source and "/" not in source:
            path = ", ".join(f'"{step}"' for step in source.split("."))
            yield f"{place} is one claim with a dot in its name. For a nested claim, write [{path}]."
        if first.partition(".")[0] in _EDITABLE or first.startswith("custom:"):
            yield f"{place}: users can usually edit '{first}' themselves. If so, lock no tool on it."


def _check_signed_in(claims: JsonObject, issuer: Issuer) -> None:
    if claims.get("token_use", "id") not in ("id", "access"):
        raise refused("it is not an ID token or an access token (token_use)")
    if isinstance(claims.get("events"), dict):
        raise refused("it reports an event, such as a logout, and signs nobody in (events)")
    if claims.get("sts") == "pending":
        raise refused("its session is still pending (sts)")
    is_anonymous = (
        claims.get("is_anonymous") or lookup(claims, ("firebase", "sign_in_provider")) == "anonymous"
    )
    if is_anonymous and not issuer.allow_anonymous:
        raise refused("its user is anonymous, and the issuer does not have allow_anonymous")


def _value(claims: JsonObject, source: str | list[str]) -> Any:
    """Anyone can type in another's address, so one that the token calls unverified counts as missing."""
    first, *_ = path = _path(source)
    is_unverified = first in _TO_VERIFY and claims.get(f"{first}_verified") in (False, "false")
    return None if is_unverified else lookup(claims, path)


def _path(source: str | list[str]) -> list[str]:
    return [source] if isinstance(source, str) else source
