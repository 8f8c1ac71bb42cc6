"""The wiring: one of each service, over a store."""

from threadgate.api import memory
from threadgate.api.settings import Settings
from threadgate.api.signin.key_sets import KeySets
from threadgate.dispatch.dispatcher import Dispatcher
from threadgate.dispatch.plan import TurnServices
from threadgate.domain.capacity import Capacity
from threadgate.net.guard import Guard
from threadgate.providers.resolver import Resolver
from threadgate.search.index import Index
from threadgate.search.service import Search
from threadgate.storage.store import Store
from threadgate.tools.calling.runner import Runner
from threadgate.tools.calling.services import Services
from threadgate.tools.registry.tools import Registry


class Gateway:
    def __init__(self, settings: Settings, store: Store, index: Index | None = None) -> None:
        guard = Guard(settings.allow_hosts, runtime_api=settings.runtime_api)
        self.services = Services(store, guard, settings.env)
        self.settings = settings
        self.store = store
        self.capacity = Capacity(memory.for_requests(settings.memory_mb))
        self.models = Resolver(settings.env)
        self.registry = Registry(store, self.services)
        self.runner = Runner(self.services, self.registry.action)
        self.search = Search(store, index)
        self.key_sets = KeySets(store, guard, self.services.client)
        self.turn_services = TurnServices(store, self.models, self.registry, self.runner)
        self.dispatcher = Dispatcher(self.turn_services)

    async def aclose(self) -> None:
        await self.dispatcher.shut_down(grace=0)
        await self.services.client.aclose()
        await self.models.aclose()
