"""/v1/models"""

from contextlib import suppress
from typing import Annotated

from threadgate.api.endpoint import Caller, NoBody, route
from threadgate.api.replies import threads as replies
from threadgate.api.replies.common import Listed
from threadgate.api.requests.fields import Count, Query, at_most
from threadgate.api.responses import Json, list_response
from threadgate.domain.agents import PREFIX, Agent
from threadgate.domain.errors import InvalidRequest
from threadgate.providers.resolver import Offer
from threadgate.storage.table.paging import Page

_MOST = 2000


class ModelsQuery(Query):
    limit: Annotated[Count, at_most(_MOST)] = _MOST
    cursor: str = ""


async def list_models(caller: Caller[NoBody, ModelsQuery]) -> Json[Listed[replies.Model]]:
    """List the models and agents that this caller's turns can name."""
    query, allowed, agents = caller.query(), caller.key.agents, caller.store.agents
    offers = [] if allowed is not None else await caller.gateway.models.offers()
    usable = await (agents.all() if allowed is None else agents.get_many([*dict.fromkeys(allowed)]))
    every = [*map(_show, offers), *[await _show_agent(caller, agent) for agent in usable]]
    rest = sorted((model for model in every if model["id"] > query.cursor), key=lambda model: model["id"])
    shown = rest[: query.limit]
    return list_response(Page(shown, shown[-1]["id"] if len(shown) < len(rest) else None), lambda each: each)


async def _show_agent(caller: Caller, agent: Agent) -> replies.Model:
    """Which model it runs on is the operator's business."""
    listing = None
    with suppress(InvalidRequest):  # its provider has been turned off
        listing = (await caller.gateway.models.find(agent.settings["model"])).listing
    return {
        "id": PREFIX + agent.name,
        "object": "model",
        "provider": "agent",
        "alias_of": None,
        "context_tokens": listing.context_tokens if listing else None,
        "priced": listing is not None and listing.price is not None,
        "description": agent.description,
    }


def _show(offer: Offer) -> replies.Model:
    return {
        "id": offer.id,
        "object": "model",
        "provider": offer.slug.partition("/")[0],
        "alias_of": offer.slug if offer.slug != offer.id else None,
        "context_tokens": offer.listing.context_tokens,
        "priced": offer.listing.price is not None,
    }


ROUTES = [
    route("threads", "GET", "/v1/models", list_models),
]
