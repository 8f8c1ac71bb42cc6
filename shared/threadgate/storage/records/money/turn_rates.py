"""How many turns each end user of an agent has begun in the last minute.

One item counts them by the second. A turn adds itself and is judged on the item that comes back, so it takes
one write, and turns that come at once see each other.
"""

import time
from contextlib import suppress

from threadgate.domain.errors import RateLimited, Unavailable
from threadgate.storage.table.interface import Key, Table, Update

_SECOND = "at_"
_IDLE_SECONDS = 30 * 86400
_TIDY_AT = 20


class TurnRates:
    def __init__(self, table: Table, account: str) -> None:
        self._table = table
        self._account = account

    async def admit(self, agent: str, user: str, per_minute: int) -> Update | None:
        """Raises RateLimited. Now and then it gives a write for `tidy`, which need not be waited for."""
        key, now = Key(f"{self._account}#turns#{agent}#{user}", "minute"), int(time.time())
        own = f"{_SECOND}{now}"
        item = await self._table.update(
            Update(key, {"expires": now + _IDLE_SECONDS}, {own: 1}, transient=True)
        )
        counts = {int(name.removeprefix(_SECOND)): n for name, n in item.items() if name.startswith(_SECOND)}
        old = dict.fromkeys([f"{_SECOND}{second}" for second in counts if second <= now - 60][:100])
        taken = 0
        for second in sorted((second for second in counts if second > now - 60), reverse=True):
            if (taken := taken + counts[second]) > per_minute:
                await self.tidy(Update(key, old, {own: -1}, transient=True))  # a refused turn does not count
                wait = min(second + 60 - now, 60)
                raise RateLimited(
                    f"This user has reached the agent's limit of {per_minute} turns a minute. "
                    f"Try again in {wait} s.",
                    wait,
                )
        return Update(key, old, transient=True) if len(old) >= _TIDY_AT else None

    async def tidy(self, write: Update) -> None:
        with suppress(Unavailable):
            await self._table.write(write)
