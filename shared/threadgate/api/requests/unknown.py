"""Fields that a request should not have.

Most are worth a warning. One that was meant to limit a key or a tool is refused, since ignoring it would
leave that less safe than it looks.
"""

import difflib
import re
from collections.abc import Collection, Iterator
from itertools import islice

from threadgate.domain import jsonio
from threadgate.domain.errors import InvalidRequest
from threadgate.domain.jsonio import JsonObject
from threadgate.templating.placeholders import loosely
from threadgate.tools.config.fields import unused_warning

_OTHER_WORDS = {
    "end_user_id": (
        "(end|ext(ernal)?|for|b(ou|i)nd(to)?)?(use?r|customer)(id)?s?|b(ou|i)nd(to)?|.*enduser(id)?"
    ),
    "max_spend_usd": (
        ".*((?<!su)spen[dt]|budget).*|cap|(max|limit|cap)(cost|usd|dollars|micros|cents|credits?)+"
        "|(cost|usd|dollar|credit)(limit|cap)(usd|cents|micros)?"
    ),
    "agents": "(allow(ed)?|only|restrict(ed)?(to)?)?agents?(name|id)?s?",
    "expires_at": "expir.*|ttl(s|seconds|ms)?|validuntil",
    "user_limits": "(per|end)*(user)?(limit|quota)s?|.*((?<!su)spen[dt]|budget).*|ratelimit.*|.*permin(ute)?",
    "user_prefix": "(end)?(user)?(id)?prefix",
    "user_claim": "(end)?(user|sub(ject)?)(id)?claim",
    "jwks_url": "jwks?(ur[il]|endpoint)?",
    "metadata_claims": "metadata|claims",
    "requires_approval": (
        ".*(approv(e|als?)|confirm(ation)?)(required|needed|mode|policy|first|before.*)?"
        "|humanintheloop|hitl|(requires?|needs?)(human)?(human|review|consent)"
    ),
    "lock_input_fields": (
        "lock(s|ed)?(input|field|param|parameter|arg|argument|key|name|s)*|(input|field)locks?"
    ),
    "approver": "approvers?|approv(ed|able)by|who(can|may)?approves?|operatoronly",
    "rate_limit_scope": "rate(limit)?(scope|by|peruser)",
    "rate_limit_per_minute": "ratelimit.*|(max)?rpm(limit)?|.*permin(ute)?",
    "auth_mode": "peruser(auth)?",
    "input_schema": "(json|args?)?schema",
}
"""Each limiting field, with what else people call it, as `loosely` spells that."""

OF_KEYS = ("end_user_id", "max_spend_usd", "agents", "expires_at")
OF_ISSUERS = ("user_prefix", "user_claim", "jwks_url", "metadata_claims")
OF_AGENTS = ("user_limits",)
OF_SERVERS = (
    *("approver", "requires_approval", "lock_input_fields"),
    *("rate_limit_scope", "rate_limit_per_minute", "auth_mode"),
)
OF_TOOLS = (*OF_SERVERS, "input_schema")

_OF_WHOLE_TOOLS = ("requires_approval", "lock_input_fields")
_PLAIN_WORDS = ("end_user_id", "input_schema", "agents", "expires_at")

_MOST_UNKNOWN = 200
_MOST_INNER = 20
_MOST_WARNINGS = 20


def meant(name: str, limits: Collection[str]) -> str | None:
    """The limiting field that this name is, or is a near miss of."""
    spelled = loosely(name[:64])
    typos = difflib.get_close_matches(spelled, map(loosely, limits), 1, 0.82)
    alike = (each for each in limits if loosely(each) in typos or re.fullmatch(_OTHER_WORDS[each], spelled))
    return next(alike, None)


def refuse_near_misses(unknown: JsonObject, limits: Collection[str]) -> None:
    if len(unknown) > _MOST_UNKNOWN:
        raise InvalidRequest(f"There are over {_MOST_UNKNOWN} unknown fields. Leave them out.")
    for name, value in unknown.items():
        if value is not None and (field := meant(name, limits)):
            raise _refusal(name[:64], field)
        for inner in islice(value, _MOST_INNER) if isinstance(value, dict) else ():
            # As in {"limits": {"max_spend": 5}}. A mere label may well be called "user" or "schema".
            field = meant(inner, limits)
            if field and (field not in _PLAIN_WORDS or loosely(inner) == loosely(field)):
                raise _refusal(f"{name[:64]}.{inner[:64]}", field)


def refuse_respelling(data: JsonObject, field: str) -> None:
    """Of a field that says which rows a model or a fork must not get."""
    for name in islice(data, _MOST_UNKNOWN) if data.get(field) is None else ():
        if data[name] is not None and loosely(name[:64]) == loosely(field):
            raise _refusal(name[:64], field)


def refuse_misplaced(config: JsonObject, readers: JsonObject) -> None:
    """In a tool's config, where only its locks belong, and any field that a template of `readers` names."""
    templates = jsonio.dumps(readers)
    for name in [*config][:_MOST_UNKNOWN]:
        field = None if config[name] is None or name == "lock_input_fields" else meant(name, OF_TOOLS)
        if field and f"config.{name}" not in templates:
            place = "" if field == "lock_input_fields" else ", beside config"
            raise _refusal(f"config.{name[:64]}", field + place)
    steps = config.get("steps")
    for path, step in _steps(steps if isinstance(steps, list) else []):
        for name in islice(step, _MOST_INNER):
            if step[name] is not None and (field := meant(name, _OF_WHOLE_TOOLS)):
                raise _refusal(f"{path}.{name[:64]}", f"{field}, for the whole tool")


def _steps(steps: list[object]) -> Iterator[tuple[str, JsonObject]]:
    for index, step in enumerate(steps[:_MOST_UNKNOWN]):
        for label, body in islice(step.items(), 1) if isinstance(step, dict) else ():
            if isinstance(body, dict):
                yield f"config.steps[{index}].{label[:64]}", body


def _refusal(name: str, meant: str) -> InvalidRequest:
    return InvalidRequest(f"{name}: is not a field here, and ignoring it is unsafe. Did you mean {meant}?")


def warnings_of(unknown: Collection[str], known: Collection[str]) -> Iterator[str]:
    return (unused_warning(name[:64], name[:64], [*known], 0.6) for name in [*unknown][:_MOST_WARNINGS])
