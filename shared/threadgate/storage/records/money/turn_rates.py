"""How many turns each end user of an agent has begun in the last minute.

One item counts them by the second. A turn adds itself and is judged on the item that comes back, so it takes
one write, and turns that come at once see each other.
"""

import time
from contextlib import suppress
from typing import NamedTuple

from threadgate.domain.errors import RateLimited, Unavailable
from threadgate.storage.table.interface import Key, Table, Update

_SECOND = "at_"
_IDLE_SECONDS = 30 * 86400
_TIDY_AT = 20


class Admission(NamedTuple):
    """Writes for when the turn is over."""

    if_refused: Update
    """A turn that stored nothing does not count."""
    otherwise: Update | None


class TurnRates:
    def __init__(self, table: Table, account: str) -> None:
        self._table = table
        self._account = account

    async def admit(self, agent: str, user: str, per_minute: int) -> Admission:
        """Raises RateLimited."""
        key, now = Key(f"{self._account}#turns#{agent}#{user}", "minute"), int(time.time())
        own = f"{_SECOND}{now}"
        item = await self._table.update(
            Update(key, {"expires": now + _IDLE_SECONDS}, {own: 1}, transient=True)
        )
        counts = {int(name.removeprefix(_SECOND)): n for name, n in item.items() if name.startswith(_SECOND)}
        old = dict.fromkeys([f"{_SECOND}{second}" for second in counts if second <= now - 60][:100])
        refund, taken = Update(key, old, {own: -1}, transient=True), 0
        for second in sorted((second for second in counts if second > now - 60), reverse=True):
            if (taken := taken + counts[second]) > per_minute:
                await self.write(refund)
                wait = min(second + 60 - now, 60)
                raise RateLimited(
                    f"This user has reached the agent's limit of {per_minute} turns a minute. "
                    f"Try again in {wait} s.",
                    wait,
                )
        return Admission(refund, Update(key, old, transient=True) if len(old) >= _TIDY_AT else None)

    async def write(self, write: Update) -> None:
        with suppress(Unavailable):
            await self._table.write(write)
