"""The mark that a thread gets from its first untrusted content, and never loses."""

from msgspec import json

from threadgate.domain.messages import Source, Thread
from threadgate.storage.table.interface import Item


def read_mark(thread: Item) -> Source | None:
    return json.decode(thread["untrusted"], type=Source) if thread.get("untrusted") else None


def marked(source: Source | None, judged_seq: int) -> Item:
    """The thread's attributes."""
    return {"untrusted": json.encode(source).decode()} if source else {"judged_seq": judged_seq}


class Marking:
    """What a lease's holder knows. It goes in with each write, so never later than the content itself."""

    def __init__(self) -> None:
        self.source: Source | None = None
        self.has_judged_all = False

    def begin(self, thread: Thread) -> None:
        self.source, self.has_judged_all = thread.untrusted, thread.judged_seq == thread.last_seq

    def note(self, source: Source | None) -> None:
        self.source = self.source or source

    def attributes(self, last_seq: int | None) -> Item:
        """For a write that stores the rows up to `last_seq`, or none."""
        return marked(self.source, last_seq or 0) if self.source or (last_seq and self.has_judged_all) else {}
