"""Which earlier rows a model is shown, and when the oldest are due for a summary.

The window is the newest whole exchanges, so a tool result never appears without its call. Before it come
the older rows, and before those the summary. Every start moves in large steps, so that the prompt's prefix,
and with it the provider's cache, lasts for many turns.
"""

from msgspec.structs import replace

from threadgate.dispatch.context import tokens
from threadgate.dispatch.context.exchange import Exchange, rows_of
from threadgate.dispatch.context.giving_way import MOST_FOR_CALLS, Fitted, fit, least_for_calls
from threadgate.dispatch.context.history import MAX_BYTES, OLDER_ROWS, WINDOW_ROWS, History
from threadgate.dispatch.context.lessons import Lessons, View
from threadgate.dispatch.context.pieces import with_notes
from threadgate.dispatch.context.stand_in import StandIn
from threadgate.domain import heavy
from threadgate.domain.messages import Prompt, Row
from threadgate.domain.provider_tools import told_as_text
from threadgate.storage.records.threads.summaries import Summary

STEP_ROWS = 20
_LEAST_FOR_A_SUMMARY = 400
"""In a budget of fewer tokens, none would be of use."""
_LOST_START = "[The start of this exchange is not shown.]"


class Window:
    """The earlier rows of a thread, followed by those of the running turn."""

    gives_way = True
    """If the model refuses its rows, fewer are tried."""

    def __init__(self, history: History, older_tokens: int | None = None) -> None:
        """Without `older_tokens`, the most that the older rows may have, there is only the window."""
        earlier = history.rows
        self.summary = history.summary
        self.next_seq = self.summary_seq + 1
        self.call_ids = {call["id"] for row in earlier for call in row.tool_calls}
        self.has_all_ids = not earlier or earlier[-1].seq == len(earlier)
        self.lessons = Lessons(earlier, self.summary_seq)
        self.view = View()
        """For the model that is being asked."""
        self.fitted = Fitted([])
        """What the last prompt was filled with."""
        self._older_tokens, self._unread_seq = older_tokens, history.unread_seq
        self._exchanges: list[Exchange] = []
        rows = [row for row in earlier if row.seq > self.summary_seq]
        start = next((at for at, row in enumerate(rows) if row.kind == "input"), 0)
        for row in rows[start if self._is_behind else 0 :]:
            self.add(row)
        before = earlier[-WINDOW_ROWS].seq - 1 if len(earlier) >= WINDOW_ROWS else 0
        # The newest exchange is in the window, however long it is.
        newest = self._exchanges[-1].rows[0].seq - 1 if self._exchanges else 0
        self._floor = min(-(-before // STEP_ROWS) * STEP_ROWS, newest)
        if older_tokens is None:
            del self._exchanges[: self._older_count()]

    @property
    def summary_seq(self) -> int:
        return self.summary.through_seq if self.summary else 0

    def add(self, row: Row) -> None:
        self.next_seq = row.seq + 1
        if row.kind == "input" or not self._exchanges:
            opening = [] if row.kind == "input" else [Row(row.seq - 1, "input", _LOST_START)]
            self._exchanges.append(Exchange.of(opening))
        self._exchanges[-1].add(row)

    def fill(self, prompt: Prompt, context_tokens: int) -> Prompt:
        self.fitted = self._fit(prompt, context_tokens)
        return replace(prompt, rows=self.fitted.rows, plainness=self.view.plainness, facts=self.view.facts)

    def budget(self, prompt: Prompt, context_tokens: int) -> int:
        """The tokens that the rows may have."""
        fixed = tokens.likely([prompt.system, prompt.tools])
        output = min(prompt.max_tokens, self.view.max_output or prompt.max_tokens)
        # The context size of an unlisted model is a guess, which a large max_tokens must not use up.
        budget = max(context_tokens - output - fixed, context_tokens // 4)
        return max(min(budget, (self.view.room or budget + fixed) - fixed), 0)

    @property
    def input_tokens(self) -> int:
        return sum(self._exchanges[-1].sizes[0])

    def tokens_for_calls(self) -> int:
        """For the briefest list of the calls that ran."""
        return least_for_calls(StandIn(self.summary, self.view.hidden), self._as_shown())

    def due(self, prompt: Prompt, context_tokens: int, stored_seq: int) -> int:
        """The last row that a new summary should cover, or 0. It covers none after `stored_seq`."""
        if self._older_tokens is None:
            return 0
        if self._is_overdue():
            count = self._to_halve()
        else:
            budget = self._firm(prompt, self.budget(prompt, context_tokens))
            # An input that is too long by itself must not cost the thread its rows.
            is_of_use = budget >= max(self.input_tokens, _LEAST_FOR_A_SUMMARY)
            count = self._fit(prompt, context_tokens).dropped if is_of_use else 0
        ends = [exchange.rows[-1].seq for exchange in self._exchanges[:count]]
        through = max([self._unread_seq, *(seq for seq in ends if seq <= stored_seq)])
        return through if through > self.summary_seq else 0

    def unsummarized(self, through_seq: int) -> list[Row] | None:
        """None if they have to be read from the store."""
        rows = rows_of(self._exchanges)
        return None if self._is_behind else [row for row in rows if self.summary_seq < row.seq <= through_seq]

    def adopt(self, summary: Summary) -> None:
        self.summary = summary
        self._exchanges = [e for e in self._exchanges if e.rows[-1].seq > summary.through_seq]

    def has_read(self, through_seq: int) -> None:
        """The summary lacks no row up to there, though its own last may be earlier, after an edit."""
        if through_seq >= self._unread_seq:
            self._unread_seq = 0

    def has_gap(self) -> bool:
        """Whether the last prompt lacked rows that a summary would have stood in for."""
        return self._older_tokens is not None and (self.fitted.dropped > 0 or self._is_overdue())

    @property
    def _is_behind(self) -> bool:
        return self._unread_seq > self.summary_seq

    def _older_count(self) -> int:
        return sum(exchange.rows[0].seq <= self._floor for exchange in self._exchanges[:-1])

    def _is_overdue(self) -> bool:
        if self._older_tokens is None:
            return False
        older = self._exchanges[: self._older_count()]
        return (
            self._is_behind
            or sum(len(exchange.rows) for exchange in older) > OLDER_ROWS
            or sum(exchange.tokens for exchange in older) > self._older_tokens
        )

    def _to_halve(self) -> int:
        """How many exchanges must go to leave half of each limit, so that the next summary is far off."""
        rows, size, weight = OLDER_ROWS // 2, (self._older_tokens or 0) // 2, MAX_BYTES // 2
        older = self._older_count()
        for at in reversed(range(len(self._exchanges) - 1)):
            exchange = self._exchanges[at]
            if at < older:
                rows, size = rows - len(exchange.rows), size - exchange.tokens
            if self._is_behind and at < len(self._exchanges) - 2:
                weight -= sum(len(heavy.encoded(row.content)) for row in exchange.rows)
            if min(rows, size, weight) < 0:
                return at + 1
        return 0

    def _firm(self, prompt: Prompt, budget: int) -> int:
        if self.view.limit is None:
            return budget
        return max(min(budget, self.view.limit - tokens.likely([prompt.system, prompt.tools])), 0)

    def _fit(self, prompt: Prompt, context_tokens: int) -> Fitted:
        budget = self.budget(prompt, context_tokens)
        # The budget is an estimate, so an input that uses it up still leaves some room, until a refusal.
        is_tight = budget < self.input_tokens + MOST_FOR_CALLS
        spare = max(budget // 8, self.tokens_for_calls() if is_tight else 0)
        budget = self._firm(prompt, max(budget, self.input_tokens + spare))
        stand_in, exchanges = StandIn(self.summary, self.view.hidden), self._as_shown()
        if self._is_overdue():
            older = self._older_count()
            stand_in = replace(stand_in, gap_seq=self._unread_seq).without(rows_of(exchanges[:older]))
            del exchanges[:older]
        return fit(stand_in, exchanges, budget)

    def _as_shown(self) -> list[Exchange]:
        touched = {seq for seq, _ in self.view.hidden}
        exchanges = [*self._exchanges]
        for at, exchange in enumerate(exchanges):
            is_foreign = bool(exchange.searchers) and exchange.searchers != {self.view.slug}
            if is_foreign or (touched and any(row.seq in touched for row in exchange.rows)):
                rows = with_notes(exchange.rows, self.view.hidden)
                exchanges[at] = Exchange.of(told_as_text(rows) if is_foreign else rows)
        return exchanges


class Fixed(Window):
    """For a prompt that has its rows already."""

    def __init__(self) -> None:
        super().__init__(History())

    def fill(self, prompt: Prompt, context_tokens: int) -> Prompt:
        return prompt


class Whole(Window):
    """For a turn that has no thread. The history is the caller's, who must hear if it does not fit."""

    gives_way = False

    def fill(self, prompt: Prompt, context_tokens: int) -> Prompt:
        return replace(prompt, rows=rows_of(self._as_shown()), facts=self.view.facts)


def size_of(prompt: Prompt) -> int:
    """In tokens, as a window estimates them."""
    return tokens.likely([prompt.system, prompt.tools]) + tokens.in_rows(prompt.rows)


def room_for(prompt: Prompt, share: float) -> int:
    """The size of the prompt with only that share of its rows."""
    return size_of(prompt) - int(tokens.in_rows(prompt.rows) * (1 - share))
