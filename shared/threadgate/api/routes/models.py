"""/v1/models, in a form that both OpenAI's and Anthropic's SDKs read, and /v1/catalog."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import Annotated

from msgspec.structs import replace
from pydantic import Field

from threadgate.api.auth import NOBODY
from threadgate.api.endpoint import Caller, NoBody, route
from threadgate.api.replies import threads as replies
from threadgate.api.requests.fields import Count, Query, at_most
from threadgate.api.requests.turn import AGENT_MAX_TOKENS
from threadgate.api.responses import Json
from threadgate.domain.agents import PREFIX, Agent
from threadgate.domain.errors import InvalidRequest, NotFound
from threadgate.domain.ids import now_ms
from threadgate.providers.catalog.pricing import Listing
from threadgate.providers.model import Model

_MOST = 2000
_SAMPLE_TOKENS = 100_000
"""Below the size at which some prices rise."""


class ModelsQuery(Query):
    limit: Annotated[Count, at_most(_MOST)] = _MOST
    cursor: str = ""
    after_id: str = Field("", description="The same as `cursor`.")
    before_id: str = Field("", description="The page before this id.")


async def list_models(caller: Caller[NoBody, ModelsQuery]) -> Json[replies.ModelList]:
    """List the models and agents that this caller's turns can name."""
    query = caller.query()
    offers = [] if caller.key.agents is not None else await caller.gateway.models.offers()
    every = [_show(offer.id, offer.slug, offer.listing) for offer in offers]
    every += [await _show_agent(caller, agent) for agent in await _agents(caller)]
    after, before = query.cursor or query.after_id, query.before_id
    rest = sorted(
        (m for m in every if m["id"] > after and (not before or m["id"] < before)), key=lambda m: m["id"]
    )
    shown = rest[-query.limit :] if before else rest[: query.limit]
    first, last = (shown[0]["id"], shown[-1]["id"]) if shown else (None, None)
    has_more = len(shown) < len(rest)
    return Json(
        {
            "object": "list",
            "data": shown,
            "has_more": has_more,
            "next_cursor": last if has_more and not before else None,
            "first_id": first,
            "last_id": last,
        }
    )


async def get_model(caller: Caller) -> Json[replies.Model]:
    """Read one model or agent."""
    id, key = caller.path_id, caller.key
    if id.startswith(PREFIX) and key.may_use(name := id.removeprefix(PREFIX)):
        for agent in await caller.store.agents.get_many([name]):
            return Json(await _show_agent(caller, agent))
    if key.agents is None and (model := await _find(caller, id)):
        return Json(_show(id, model.slug, model.listing))
    raise NotFound("No such model. GET /v1/models lists what this caller may use.")


async def get_catalog(caller: Caller) -> Json[replies.Catalog]:
    """List models with their prices, for qlaud's desktop app.

    That sends no key, and gets only the price list's models, of the providers that are on. With a key, this
    has all that `/v1/models` does.
    """
    resolver, is_public, agents = caller.gateway.models, caller.key is NOBODY, await _agents(caller)
    offers = await resolver.offers(only_public=is_public) if is_public or caller.key.agents is None else []
    models = [
        _entry(offer.id, replace(await resolver.find(offer.id), listing=offer.listing)) for offer in offers
    ]
    for agent in agents:
        models.append({**_entry(PREFIX + agent.name, None), "description": agent.description})
    slugs = sorted({model["author"] for model in models})
    providers: list[replies.CatalogProvider] = [
        {"slug": slug, "display_name": slug.title()} for slug in slugs
    ]
    return Json(
        {"providers": providers, "models": models, "markup_multiplier": 1, "generated_at": _iso(now_ms())}
    )


def _iso(ms: int) -> str:
    return datetime.fromtimestamp(ms // 1000, UTC).isoformat().replace("+00:00", "Z")


async def _agents(caller: Caller) -> Sequence[Agent]:
    allowed, agents = caller.key.agents, caller.store.agents
    return await (agents.all() if allowed is None else agents.get_many([*dict.fromkeys(allowed)]))


async def _find(caller: Caller, name: str) -> Model | None:
    with suppress(InvalidRequest):  # its provider may have been turned off
        return await caller.gateway.models.find(name)
    return None


async def _show_agent(caller: Caller, agent: Agent) -> replies.Model:
    """Which model it runs on is the operator's business."""
    model, id = await _find(caller, agent.settings["model"]), PREFIX + agent.name
    return {
        **_show(id, id, model.listing if model else None, agent.created_at),
        "description": agent.description,
    }


def _show(id: str, slug: str, listing: Listing | None, created_ms: int = 0) -> replies.Model:
    provider = slug.partition("/")[0]
    return {
        "id": id,
        "object": "model",
        "provider": provider,
        "alias_of": slug if slug != id else None,
        "context_tokens": listing.context_tokens if listing else None,
        "priced": listing is not None and listing.price is not None,
        "type": "model",
        "display_name": id,
        "owned_by": provider,
        "created": created_ms // 1000,
        "created_at": _iso(created_ms),
        "lifecycle": "active",
    }


def _entry(id: str, model: Model | None) -> replies.CatalogModel:
    provider, _, name = (model.slug if model else id).partition("/")

    def per_million(tokens: str) -> float | None:
        is_priced = model is not None and model.listing.price is not None
        return (
            model.listing.cost_micros({tokens: _SAMPLE_TOKENS}) / _SAMPLE_TOKENS
            if model and is_priced
            else None
        )

    return {
        "slug": id,
        "display_name": name if "/" in id else id,
        "author": provider,
        "description": "",
        "task": "text-generation",
        "capabilities": ["streaming", *(model.capabilities if model else ["function-calling"])],
        "context_window": model.listing.context_tokens if model else None,
        "default_max_tokens": min(model.max_output, AGENT_MAX_TOKENS) if model else AGENT_MAX_TOKENS,
        "hosts": [
            {
                "provider": provider,
                "input_per_mtok_usd": per_million("input_tokens"),
                "output_per_mtok_usd": per_million("output_tokens"),
            }
        ],
    }


ROUTES = [
    route("threads", "GET", "/v1/models", list_models),
    route("threads", "GET", "/v1/models/{id:path}", get_model),
    route("threads", "GET", "/v1/catalog", get_catalog, needs_key=False),
]
