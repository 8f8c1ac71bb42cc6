"""A new thread with copies of another's rows, under the same seqs. Neither depends on the other."""

from contextlib import suppress
from functools import partial

from threadgate.domain.errors import InvalidRequest
from threadgate.domain.messages import Thread
from threadgate.storage.blobs.interface import Blobs, Lost
from threadgate.storage.records.threads.belongings import Belongings, refs_in
from threadgate.storage.records.threads.gaps import Gaps, StoredGaps
from threadgate.storage.records.threads.marking import marked
from threadgate.storage.records.threads.rows import Rows, blob_folder
from threadgate.storage.records.threads.starting.drafts import Drafts, side_by_side
from threadgate.storage.records.threads.summaries import Summaries
from threadgate.storage.records.threads.threads import no_such_thread, read_thread, thread_key
from threadgate.storage.table.interface import Item, Key, Put, Table

_BATCH = 100
_BATCH_BYTES = 256 * 1024
_STEP_BACK = 16


class Forks:
    def __init__(
        self,
        table: Table,
        blobs: Blobs,
        rows: Rows,
        gaps: StoredGaps,
        summaries: Summaries,
        belongings: Belongings,
        drafts: Drafts,
        account: str,
    ) -> None:
        self._table = table
        self._blobs = blobs
        self._rows = rows
        self._gaps = gaps
        self._summaries = summaries
        self._belongings = belongings
        self._drafts = drafts
        self._account = account

    async def make(
        self, parent: Thread, fork: Item, through_seq: int | None, *, is_busy: bool, anywhere: bool = False
    ) -> Thread:
        """`fork` is a new thread's item. `is_busy` says that the parent's turn is running or waiting.

        With `anywhere`, it may end within an exchange, at a row that leaves no call open.
        """
        gaps = await self._gaps.of(parent)
        through = await self._last_finished(parent, gaps) if is_busy else parent.last_seq
        if through_seq is not None:
            await self._check(parent, gaps, through_seq, through_seq if anywhere else through)
            through = through_seq
        of_gaps, puts = self._gaps.storing(fork["id"], gaps.before(through))
        fork = {**fork, **of_gaps, "last_seq": through, "parent_id": parent.id, "parent_seq": through}
        fork |= marked(parent.untrusted, min(parent.judged_seq, through))
        summaries, fork["summary_seq"] = await self._summaries.copies(parent, through, fork["id"])
        if parent.preview_seq is None or parent.preview_seq <= through:
            fork |= {"preview": parent.preview, "preview_seq": parent.preview_seq}
        async with self._drafts.making(fork):
            copied = await self._copy(parent, fork["id"], through, puts + summaries)
            # The sweeper may have been at a parent that was deleted meanwhile.
            still = await self._table.get(thread_key(self._account, parent.id))
            if copied != through or still is None or "deleted_at" in still:
                raise no_such_thread()
        return read_thread(fork)

    async def _last_finished(self, parent: Thread, gaps: Gaps) -> int:
        """Where the last exchange ends that the parent's turn will not add to."""
        last = await self._rows.get(parent.id, parent.last_seq)
        if last is None or (last.kind == "reply" and not last.tool_calls):
            return parent.last_seq
        async with self._rows.items(parent, 1, parent.last_seq, descending=True, page=_STEP_BACK) as items:
            async for item in items:
                if item["kind"] == "input":
                    return max(gaps.standing(1, item["seq"] - 1, descending=True, limit=1), default=0)
        return 0

    async def _check(self, parent: Thread, gaps: Gaps, seq: int, most: int) -> None:
        if seq > parent.last_seq:
            problem = f"there is no row {seq}, since the thread has {parent.last_seq}"
        elif seq in gaps:
            problem = f"row {seq} has been superseded by an edit"
        elif seq > most:
            problem = f"row {seq} belongs to a turn that is still running, or waiting"
        elif seq < most and (await self._rows.item(parent.id, seq + 1))["kind"] != "input":
            problem = f"the exchange goes on after row {seq}"
        else:
            return
        raise InvalidRequest(f"through_seq: {problem}. Name the last row of an exchange, or leave it out.")

    async def _copy(self, parent: Thread, fork_id: str, through: int, puts: list[Put]) -> int:
        """Returns how many rows there were. No content is parsed, and only a few pages are held at once."""
        partition, folder = thread_key(self._account, fork_id).pk, blob_folder(self._account, fork_id)
        count = size = 0
        refs: set[str] = set()
        async with side_by_side() as crew, self._rows.items(parent, 1, through, superseded=True) as items:
            async for item in items:
                copy = {name: value for name, value in item.items() if name not in ("pk", "sk", "lease_id")}
                if "blob" in item:
                    copy["blob"] = f"{folder}/{item['blob'].rpartition('/')[2]}"
                    await crew.start(partial(self._copy_blob, item["blob"], copy["blob"]))
                puts.append(Put(Key(partition, item["sk"]), copy))
                count, size = count + 1, size + len(item.get("content", ""))
                if len(puts) >= _BATCH or size > _BATCH_BYTES:
                    await crew.start(partial(self._table.put_many, puts))
                    puts, size = [], 0
                if item["kind"] == "results":
                    refs.update(refs_in(item.get("content") or item.get("refs", "")))
                if len(refs) >= _BATCH:
                    await crew.start(partial(self._belongings.hand_on, refs, parent.id, fork_id))
                    refs = set()
            await crew.start(partial(self._table.put_many, puts))
            await crew.start(partial(self._belongings.hand_on, refs, parent.id, fork_id))
        return count

    async def _copy_blob(self, source: str, name: str) -> None:
        with suppress(Lost):  # a note then stands in for the row, as it does in the parent
            await self._blobs.copy(source, name)
