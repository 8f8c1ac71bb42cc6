"""The parts of a turn that holds its thread."""

from msgspec import Struct

from threadgate.dispatch.bookkeeping.journal import Journal
from threadgate.dispatch.brake import Brake
from threadgate.dispatch.context.window import Window
from threadgate.dispatch.plan import TurnPlan
from threadgate.dispatch.request import TurnRequest
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import Row, Thread
from threadgate.storage.table.interface import Write
from threadgate.tools.calling.action import Context


class Running(Struct, frozen=True):
    """None is replaced while the turn runs, and each changes only through its own methods."""

    request: TurnRequest
    thread: Thread
    """As it was when the lease was taken."""
    plan: TurnPlan
    window: Window
    journal: Journal
    brake: Brake
    overlay: JsonObject
    """What its restricted caller lays over the thread's metadata."""

    def add(self, row: Row, *writes: Write) -> None:
        """The model sees it from now on, and the next save stores it."""
        self.window.add(row)
        self.journal.add(row, *writes)

    def call_context(self) -> Context:
        request, end_user = self.request, self.thread.end_user.overlaid(self.overlay)
        home = self.thread.id if self.thread.is_stored else request.key.home(end_user.id)
        return Context(end_user, home, request.request_id, base_url=request.base_url)
