"""Rejoining a turn, from any instance."""

from pydantic import BaseModel, Field
from starlette.responses import Response

from threadgate.api.endpoint import Caller, NoBody, route
from threadgate.api.rejoined import Rejoined, RejoinResponse
from threadgate.dispatch.following import Follower


class From(BaseModel):
    last_event_id: str = Field("", description="In place of the header `Last-Event-ID`, which goes first.")


async def rejoin_turn(caller: Caller[NoBody, From]) -> RejoinResponse:
    """Read the running turn's events from its start, or go on after one."""
    thread_id = caller.thread.id
    log = caller.store.turn_state(thread_id).log
    if after := caller.request.headers.get("last-event-id", "").strip() or caller.query().last_event_id:
        follower = await Follower.after(log, thread_id, after)
    else:
        assert caller.opening.thread is not None
        follower = await Follower.of_running(log, caller.opening.thread)
    if follower is None:
        return Response(status_code=204, headers={"cache-control": "no-store"})
    return Rejoined(caller, follower)


ROUTES = [route("dispatch", "GET", "/v1/threads/{id}/stream", rejoin_turn)]
