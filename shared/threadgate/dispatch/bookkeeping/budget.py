"""One turn's spending: reserved before each model call, and settled with that call's row."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

from msgspec.structs import asdict

from threadgate.dispatch.bookkeeping.ceiling import most_micros
from threadgate.dispatch.context.tokens import with_estimates
from threadgate.dispatch.context.window import Window
from threadgate.dispatch.model.draft import Draft
from threadgate.dispatch.request import TurnRequest
from threadgate.domain import heavy
from threadgate.domain.agents import AgentUse
from threadgate.domain.errors import InvalidRequest, Unavailable
from threadgate.domain.identity import user_digest
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import Prompt, Usage
from threadgate.domain.provider_tools import uses_in
from threadgate.providers.model import Model
from threadgate.storage.records.money.ledger import Charge
from threadgate.storage.records.money.turn_rates import Admission
from threadgate.storage.records.threads.lease import Lease
from threadgate.storage.store import Store
from threadgate.storage.table.interface import Write


class Budget:
    def __init__(self, store: Store, lease: Lease, request: TurnRequest) -> None:
        self.usage = Usage()
        self.provider_uses: Counter[str] = Counter()
        self.cost_micros = 0
        self.unsaved: list[Write] = []
        """The writes of the last charge, until they have gone in with its row."""
        self._store = store
        self._lease = lease
        self._request = request
        self._meters = store.meters.of(request.key, request.has_wallet)
        self._holding = self._was_called = False
        self._admission: Admission | None = None
        self.agent: AgentUse | None = None

    def use(self, agent: AgentUse | None) -> None:
        """From now on the turn is this agent's, and spends its user's budget too."""
        self.agent, self._meters = agent, [meter for meter in self._meters if not meter.is_a_users]
        if agent and (cap := agent.limits.cap_micros) is not None and (user := self._user()):
            self._meters.append(self._store.meters.of_user(agent.name, user, cap, agent.limits.period))

    async def admit(self) -> None:
        """Count a new turn against its user's rate, or raise RateLimited."""
        if self.agent and (rate := self.agent.limits.turns_per_minute) and (user := self._user()):
            self._admission = await self._store.turn_rates.admit(self.agent.name, user, rate)

    def check_priced(self, models: Sequence[Model]) -> None:
        for model in models:
            if self._meters and model.listing.price is None:
                raise InvalidRequest(
                    f"model: {model.slug} has no known price, so it cannot run under a cap or a wallet. "
                    "Give it a price in the gateway's settings."
                )

    async def reserve(
        self, model: Model, prompt: Prompt, window: Window, *, may_overshoot: bool = True
    ) -> None:
        """Hold the most that the call can cost. Any less, and calls that run at once could overshoot."""
        if self._meters:
            context = model.listing.context_tokens
            most = await heavy.run(lambda: most_micros(model, window.fill(prompt, context)))
            self._holding = True
            await self._store.meters.reserve(self._meters, self._lease, most, may_overshoot=may_overshoot)
        self._was_called = True

    def charge(self, model: Model, prompt: Prompt, window: Window, draft: Draft, *, broken_off: bool) -> None:
        usage = draft.usage
        # A provider bills whether or not its counts arrive, so a limit must not go by them alone.
        if broken_off or (self._meters and not (draft.finished and Usage.read(usage) != Usage())):
            usage = with_estimates(usage, window.fill(prompt, model.listing.context_tokens), draft.size)
        self._charge(model, usage)

    async def charge_failure(self, model: Model, usage: Usage) -> None:
        self._charge(model, asdict(usage))
        await self.save_alone()

    async def save_alone(self) -> None:
        """Make a charge that has no row to go in with."""
        if self.unsaved:
            with suppress(Unavailable):
                await self._store.ledger.record(self.unsaved)
            self.unsaved = []

    async def close(self, *, has_started: bool) -> None:
        """A call is paid for even if its row was refused, or deleting a thread would dodge a cap."""
        await self.save_alone()
        if self._holding:
            self._holding = False
            await self._store.meters.release(self._meters, self._lease)
        counts = has_started or self._was_called
        if self._admission and (write := self._admission.otherwise if counts else self._admission.if_refused):
            await self._store.turn_rates.write(write)

    def _user(self) -> str | None:
        """Whom an agent's limits count. A restricted key does not get round them by naming nobody."""
        key, user = self._request.key, self._request.thread.end_user.id
        return user_digest(user) if user else None if key.agents is None else key.id

    def _charge(self, model: Model, usage: JsonObject) -> None:
        request, cost = self._request, model.listing.cost_micros(usage)
        charge = Charge(
            request.key,
            model.slug,
            Usage.read(usage),
            cost,
            request.thread.id,
            request.request_id,
            self.agent.name if self.agent else None,
            request.thread.end_user.id,
        )
        self.usage += charge.usage
        self.provider_uses.update(uses_in(usage))
        self.cost_micros += cost
        self.unsaved = [
            *self._store.ledger.writes(charge),
            *self._store.meters.settle(self._meters, self._lease, cost),
        ]
        self._holding = False
