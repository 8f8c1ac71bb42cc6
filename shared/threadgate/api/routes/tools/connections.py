"""/v1/connections: what `qlaud_manage_connections` does, for an app's own settings page."""

from typing import cast

from pydantic import Field

from threadgate.api.endpoint import Caller, NoBody, route
from threadgate.api.replies import connectors as replies
from threadgate.api.replies.common import Listed
from threadgate.api.requests.fields import Body, EndUserId, Query
from threadgate.api.responses import Created, Json, list_response
from threadgate.domain.errors import Forbidden, InvalidRequest, NotFound, ToolError
from threadgate.domain.identity import EndUser
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.tools import Tool
from threadgate.storage.records.tools.connections import Connection
from threadgate.storage.table.paging import Page
from threadgate.tools.discovery.reach import Reach, disconnect
from threadgate.tools.registry.choice import Only, choose


class Whose(Query):
    end_user_id: EndUserId | None = None


class NewLink(Body):
    tool: str = Field(min_length=1, max_length=256, description="A connector's name.")
    end_user_id: EndUserId | None = None
    metadata: JsonObject = Field(default_factory=dict, description="The page shows its `name` and `email`.")


async def create_connect_link(caller: Caller[NewLink]) -> Created[replies.ConnectLink]:
    """Make a link at which a user connects an account.

    An admin key names the user, and a bound key acts for its own.
    """
    body = await caller.body()
    reach = await _reach(caller, body.end_user_id, body.metadata)
    try:
        tool = reach.connector(body.tool)
    except ToolError as error:
        raise InvalidRequest(f"tool: {error.message}") from None
    return Created(cast(replies.ConnectLink, await reach.link(tool, caller.base_url)))


async def list_connections(caller: Caller[NoBody, Whose]) -> Json[Listed[replies.Connection]]:
    """List a user's connectors, connected or not.

    An admin key names the user, and a bound key acts for its own.
    """
    reach = await _reach(caller, caller.query().end_user_id, {})
    rows: list[replies.Connection] = [
        {
            **cast(replies.ConnectionStatus, reach.status(tool)),
            "connected_at": connection.connected_at if connection else None,
            "available": tool.id in {each.id for each in reach.connectable.values()},
        }
        for tool, connection in await _all(reach)
    ]
    return list_response(Page(rows, None), lambda row: row)


async def delete_connection(caller: Caller[NoBody, Whose]) -> Json[replies.DeletedConnection]:
    """Delete a user's credential for a connector.

    An admin key names the user, and a bound key acts for its own.
    """
    reach = await _reach(caller, caller.query().end_user_id, {})
    name = caller.request.path_params["name"]
    if not (named := [(tool, connection) for tool, connection in await _all(reach) if tool.name == name]):
        raise NotFound("No such connector. GET /v1/connections lists their names.")
    for tool, connection in named:
        if connection is not None:
            await disconnect(reach.directory, tool, connection)
    return Json({"tool": name, "status": "not_connected", "deleted": True, "ok": True})


async def _reach(caller: Caller, end_user_id: str | None, metadata: JsonObject) -> Reach:
    if (end_user := caller.key.end_user) is not None:
        if end_user_id not in (None, end_user.id):
            raise Forbidden("end_user_id: this key is bound to another end user. Leave it out.")
    elif not caller.key.is_admin:
        raise Forbidden("This route needs an admin key, or a key that is bound to an end user.")
    elif end_user_id is None:
        raise InvalidRequest("end_user_id: is required.")
    directory, user = caller.gateway.registry.directory, end_user or EndUser(end_user_id, metadata)
    return await Reach.of(directory, user, await _of_its_agents(caller))


async def _of_its_agents(caller: Caller) -> Only | None:
    """A restricted caller may connect only what its agents can use."""
    if caller.key.agents is None:
        return None
    settings = [agent.settings for agent in await caller.store.agents.get_many(caller.key.agents)]
    if any(each.get("tools_mode") == "dynamic" for each in settings):
        return None
    names = [name for each in settings for name in each.get("tools", ())]
    return (await choose(caller.gateway.registry.directory, names)).personal


async def _all(reach: Reach) -> list[tuple[Tool, Connection | None]]:
    """With the connections to connectors that are now out of reach, so that those can be deleted too."""
    directory, open_ids = reach.directory, {tool.id for tool in reach.connectable.values()}
    closed = {each.id: each for each in await directory.per_user() if each.id not in open_ids}
    left = await directory.store.connections.of_user(reach.end_user.id or "", [*closed])
    return [
        *((tool, reach.connections.get(tool.id)) for tool in reach.connectable.values()),
        *((closed[tool_id], connection) for tool_id, connection in left.items()),
    ]


ROUTES = [
    route("tools", "POST", "/v1/connections", create_connect_link),
    route("tools", "GET", "/v1/connections", list_connections),
    route("tools", "DELETE", "/v1/connections/{name}", delete_connection),
]
