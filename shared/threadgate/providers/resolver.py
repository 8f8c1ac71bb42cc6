"""From the `model` of a request to something that streams."""

import re
from collections.abc import Mapping

from msgspec import Struct
from msgspec.structs import replace

from threadgate.domain.errors import InvalidRequest, Unavailable
from threadgate.providers import echo
from threadgate.providers.adapter import Adapter
from threadgate.providers.catalog import bedrock, pricing, settings
from threadgate.providers.catalog.families import abilities_of
from threadgate.providers.catalog.pricing import Listing
from threadgate.providers.catalog.vendors import PROVIDERS, Provider
from threadgate.providers.facts import SharedFacts
from threadgate.providers.hosts.access import Access
from threadgate.providers.hosts.bedrock import Bedrock
from threadgate.providers.hosts.key import by_key
from threadgate.providers.hosts.upstream import Upstream
from threadgate.providers.hosts.vertex import Vertex
from threadgate.providers.model import Model

_NAME = re.compile(r"[\w@~][\w@.:/+=~-]*", re.ASCII)
_SWITCHES = {"bedrock": "BEDROCK_REGION", "vertex": "VERTEX_SERVICE_ACCOUNT", "ollama": "OLLAMA_BASE_URL"}
_FREE = Listing(price=lambda usage: 0)


class Offer(Struct, frozen=True):
    """A name that `model` may be, and the model that it leads to."""

    id: str
    slug: str
    listing: Listing


class Resolver:
    def __init__(self, env: Mapping[str, str]) -> None:
        """Raises Unavailable for a malformed setting. Opens no connection."""
        self._upstream = Upstream()
        self._facts = SharedFacts()
        self._custom = settings.read_custom(env)
        # One key opens both of Gemini's APIs, unless it is for a compatible server somewhere else.
        self._prefers_google = not env.get("GEMINI_BASE_URL")
        if self._prefers_google and not env.get("GOOGLE_API_KEY"):
            env = {**env, "GOOGLE_API_KEY": settings.read_key(env, "GEMINI_API_KEY") or ""}
        self._providers = {**PROVIDERS, **{name: entry.row(name) for name, entry in self._custom.items()}}
        found = {name: self._find_access(provider, env) for name, provider in self._providers.items()}
        self._access = {name: way for name, way in found.items() if way is not None}
        self._aliases = settings.read_aliases(env)
        for model in self._aliases.values():
            self._slug_in(settings.ALIASES, model)
        for model, real in settings.read_families(env).items():
            provider, _, name = self._slug_in(settings.FAMILIES, model).partition("/")
            if row := self._providers.get(provider):
                self._providers[provider] = replace(row, known_as={**row.known_as, name: real})
        prices = settings.read_prices(env)
        self._prices = {self._slug_in(settings.PRICES, model): price for model, price in prices.items()}
        for model in filter(lambda model: model.startswith("gemini-"), prices):
            self._prices.setdefault(f"gemini/{model}", prices[model])  # it is one model behind both APIs

    @property
    def providers(self) -> list[str]:
        """Those that the settings turn on."""
        return list(self._access)

    @property
    def examples(self) -> list[str]:
        """A small model of each provider that is on."""
        return [f"{name}/{example}" for name in self._access if (example := self._providers[name].example)]

    async def find(self, model: str) -> Model:
        """Each turn needs a Model of its own, which remembers what its provider has refused."""
        slug = self._slug(self._aliases.get(model, model))
        provider_name, _, name = slug.partition("/")
        if slug == echo.SLUG:
            return Model(slug, echo.stream, pricing.overridden(_FREE, self._price(slug)))
        provider = self._providers[provider_name]
        if provider_name not in self._access:
            raise InvalidRequest(
                f"model: '{model}' needs {_needs(provider)} on the gateway. {echo.SLUG} needs no key."
            )
        adapter = Adapter(self._upstream, self._access[provider_name], provider, name, self._facts)
        real = provider.known_as.get(name) or bedrock.model_in(name)
        listing = await pricing.find_listing(provider.prices, real, self._price(slug))
        abilities = abilities_of(provider, name, provider.shape)
        signs = provider.shape == "messages" and (
            abilities.claude or provider.name not in ("bedrock", "vertex")
        )
        able = {
            "function-calling": abilities.tools,
            "vision": abilities.images,
            "reasoning": abilities.thinks != "never",
        }
        is_grok = "grok" in real.lower()  # whichever host passes the request on to xAI
        return Model(
            slug,
            adapter.stream,
            listing,
            provider.unlimited_reasoning or is_grok,
            abilities.max_output,
            signs,
            tuple(name for name, has in able.items() if has),
        )

    async def offers(self, *, only_public: bool = False) -> list[Offer]:
        """What the settings and the price list name, in order. A provider is asked for any other name too.

        With `only_public`, there is no name and no price that the operator chose.
        """
        offers = {}
        for provider in map(self._providers.__getitem__, self._access):
            access = self._access[provider.name]
            for priced_as, listing in (await pricing.chat_listings(provider.prices)).items():
                name = bedrock.id_in(access.region, priced_as) if isinstance(access, Bedrock) else priced_as
                if name and re.match(provider.listed, name) and _NAME.fullmatch(name):
                    slug = f"{provider.name}/{name}"
                    own = None if only_public else self._price(slug)
                    offers[slug] = Offer(slug, slug, pricing.overridden(listing, own))
        if only_public:
            return [offers[id] for id in sorted(offers) if id.partition("/")[0] in PROVIDERS]
        declared = [f"{name}/{model}" for name, entry in self._custom.items() for model in entry.models]
        declared += [f"{row.name}/{name}" for row in self._providers.values() for name in row.known_as]
        declared += [f"bedrock/{name}" for name in bedrock.UNPRICED]
        for id in (echo.SLUG, *self.examples, *declared, *self._prices, *self._aliases):
            try:
                model = await self.find(id)
            except InvalidRequest:
                continue  # its provider is off, or it stands for all of a provider's models
            offers[id] = Offer(id, model.slug, model.listing)
        return [offers[id] for id in sorted(offers)]

    async def aclose(self) -> None:
        await self._upstream.aclose()

    def _find_access(self, provider: Provider, env: Mapping[str, str]) -> Access | None:
        if provider.name == "bedrock":
            return Bedrock.from_env(env)
        if provider.name == "vertex":
            return Vertex.from_env(env, self._upstream)
        local = provider.name == "ollama" and bool(env.get("OLLAMA_BASE_URL"))
        return by_key(provider, env, keyless=local or provider.name in self._custom)

    def _slug(self, model: str) -> str:
        if model == echo.SLUG:
            return model
        provider, slash, name = model.partition("/")
        if not slash:
            rows = [p.name for p in self._providers.values() if p.family and re.match(p.family, model, re.I)]
            provider, name = min(rows, key=lambda row: row not in self._access, default=""), model
            if provider == "gemini" and self._prefers_google and provider in self._access:
                provider = "google"
        if provider in ("google", "gemini"):
            name = name.removeprefix("models/")
        if provider not in self._providers or not _NAME.fullmatch(name):
            raise InvalidRequest(
                f"model: '{model}' is not known. Write it as provider/name, such as openai/gpt-5.4 or "
                f"{echo.SLUG}. GET /v1/models lists what is configured."
            )
        return f"{provider}/{name}"

    def _slug_in(self, setting: str, model: str) -> str:
        if setting == settings.PRICES and model.endswith("/*") and model[:-2] in self._providers:
            return model
        try:
            return self._slug(model)
        except InvalidRequest:
            raise Unavailable(
                f"{setting}: '{model[:256]}' is not a model. Write it as provider/name, with a provider that "
                f"is built in or in {settings.CUSTOM}."
            ) from None

    def _price(self, slug: str) -> settings.Price | None:
        """The model's own fields, over those for all of its provider's models."""
        provider, _, name = slug.partition("/")
        every, own = self._prices.get(f"{provider}/*"), self._prices.get(slug)
        if provider == "google" and self._prefers_google and not (every or own):
            return self._price(f"gemini/{name}")  # a bare name has the price that was set for either
        if every and own:
            rates = every if own.input is None else own
            return rates.model_copy(update={"context_tokens": own.context_tokens or every.context_tokens})
        return own or every


def _needs(provider: Provider) -> str:
    if provider.name in _SWITCHES:
        return _SWITCHES[provider.name]
    key = provider.setting("API_KEY")
    return key if provider.base_url else f"{key} and {provider.setting('BASE_URL')}"
