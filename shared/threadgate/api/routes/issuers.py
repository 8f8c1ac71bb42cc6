"""/v1/issuers"""

from typing import Annotated, cast

from msgspec.structs import asdict
from pydantic import ConfigDict, Field, StrictBool, StringConstraints

from threadgate.api.endpoint import Caller, route
from threadgate.api.replies import access as replies
from threadgate.api.replies.common import Listed
from threadgate.api.requests import unknown
from threadgate.api.requests.fields import AgentNames, Body, ToolName, said_as
from threadgate.api.responses import Created, Json, list_response
from threadgate.api.routes.agents import missing_agents
from threadgate.api.signin import claims
from threadgate.api.signin.key_sets import NoKeys, WrongIssuer
from threadgate.domain.errors import InvalidRequest
from threadgate.domain.ids import new_sorted_id, now_ms
from threadgate.storage.records.access.issuers import Issuer
from threadgate.storage.table.paging import Page

_READ_ONLY = ("id", "object", "created_at", "updated_at", "warnings")

_Text = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=1024)]
_Texts = Annotated[
    _Text | Annotated[list[_Text], Field(min_length=1, max_length=20)],
    said_as("must be a string, or a list of 1 to 20 strings, none empty"),
]


class WholeIssuer(Body):
    model_config = ConfigDict(extra="allow")

    name: ToolName | None = None
    issuer: _Text = Field(description="Exactly as its tokens have it in `iss`.")
    audience: _Texts = Field(description="What `aud` must hold; in a token without, `client_id` or `azp`.")
    agents: AgentNames = Field(description="The agents that its users may use.")
    jwks_url: _Text | None = Field(None, description="By default, it is found by OpenID discovery.")
    user_claim: _Texts = Field("sub", description="The claim that names the user. A list is a path.")
    user_prefix: Annotated[str, Field(max_length=64)] = Field("", description="Put before that claim.")
    metadata_claims: Annotated[dict[_Text, _Texts], Field(max_length=64)] = Field(
        default_factory=dict, description="For each field of the user's metadata, its claim."
    )
    allow_anonymous: StrictBool = Field(False, description="Take users who have not signed up, too.")


class NewIssuer(WholeIssuer):
    name: ToolName


async def create_issuer(caller: Caller[NewIssuer]) -> Created[replies.SavedIssuer]:
    """Register an issuer of sign-in tokens."""
    body = await caller.body()
    return Created(await _save(caller, body, body.name, None))


async def replace_issuer(caller: Caller[WholeIssuer]) -> Json[replies.SavedIssuer]:
    """Replace an issuer whole. The path takes its name or its id."""
    body = await caller.body()
    old = await caller.store.issuers.get(caller.request.path_params["name"])
    return Json(await _save(caller, body, body.name or old.name, old))


async def list_issuers(caller: Caller) -> Json[Listed[replies.Issuer]]:
    """List issuers."""
    return list_response(Page([*await caller.store.issuers.all()], None), _show)


async def get_issuer(caller: Caller) -> Json[replies.Issuer]:
    """Read an issuer."""
    return Json(_show(await caller.store.issuers.get(caller.request.path_params["name"])))


async def delete_issuer(caller: Caller) -> Json[replies.DeletedByName]:
    """Delete an issuer. Its tokens stop working at once, and its users' threads stay."""
    issuer = await caller.store.issuers.get(caller.request.path_params["name"])
    await caller.store.issuers.delete(issuer)
    return Json({"name": issuer.name, "object": "issuer", "deleted": True, "ok": True})


async def _save(caller: Caller, body: WholeIssuer, name: str, old: Issuer | None) -> replies.SavedIssuer:
    unread = {name: value for name, value in (body.model_extra or {}).items() if name not in _READ_ONLY}
    unknown.refuse_near_misses(unread, unknown.OF_ISSUERS)
    issuer = Issuer(
        id=old.id if old else new_sorted_id("iss"),
        name=name,
        **body.model_dump(include=WholeIssuer.model_fields.keys() - {"name"}),
        created_at=old.created_at if old else now_ms(),
        updated_at=now_ms(),
    )
    warnings = [
        *unknown.warnings_of(unread, NewIssuer.model_fields),
        *await missing_agents(caller.store, issuer.agents),
        *claims.warnings_for(issuer),
        *await _try_keys(caller, issuer),
    ]
    if old and (old.user_prefix, old.user_claim) != (issuer.user_prefix, issuer.user_claim):
        warnings.append("Its users have other ids now, so they no longer reach their earlier threads.")
    await caller.store.issuers.put(issuer, is_new=old is None)
    return cast(replies.SavedIssuer, {**_show(issuer), "warnings": warnings})


async def _try_keys(caller: Caller, issuer: Issuer) -> list[str]:
    """An issuer that is down just now is worth only a warning."""
    field = "jwks_url" if issuer.jwks_url else "issuer"
    try:
        caller.gateway.services.guard.check_confidential(issuer.jwks_url or issuer.issuer)
        await caller.gateway.key_sets.try_out(issuer)
    except (InvalidRequest, WrongIssuer) as error:
        raise InvalidRequest(f"{field}: {error}") from None
    except NoKeys as error:
        return [f"{field}: no keys were found, and no token will work until some are. {error}"]
    return []


def _show(issuer: Issuer) -> replies.Issuer:
    return cast(replies.Issuer, {"id": issuer.id, "object": "issuer", **asdict(issuer)})


ROUTES = [
    route("tools", "POST", "/v1/issuers", create_issuer, admin=True),
    route("tools", "GET", "/v1/issuers", list_issuers, admin=True),
    route("tools", "GET", "/v1/issuers/{name}", get_issuer, admin=True),
    route("tools", "PUT", "/v1/issuers/{name}", replace_issuer, admin=True),
    route("tools", "DELETE", "/v1/issuers/{name}", delete_issuer, admin=True),
]
