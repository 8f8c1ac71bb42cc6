"""The function that the table's stream feeds, and that keeps S3 Vectors in step with it.

A record only says where to look. What is done follows from the thread as it is now, so records may be
repeated, and may come in any order.
"""

import asyncio
import logging
import os
from collections.abc import Mapping
from typing import Any

from aws_lambda_powertools.utilities.batch import AsyncBatchProcessor, EventType
from aws_lambda_powertools.utilities.batch import async_process_partial_response as process
from aws_lambda_powertools.utilities.data_classes.dynamo_db_stream_event import DynamoDBRecord
from mangum.types import LambdaContext

from threadgate.api import logs
from threadgate.domain.errors import InvalidRequest, ThreadgateError
from threadgate.domain.ids import first_id_at, is_id
from threadgate.search.cloud import CloudIndex
from threadgate.storage.boto import Aws
from threadgate.storage.cloud import open_cloud
from threadgate.storage.records.threads.rows import MAX_SEQ
from threadgate.storage.records.threads.threads import read_thread, thread_key
from threadgate.storage.table.interface import Item, Range
from threadgate.storage.table.paging import PAGE_BYTES
from threadgate.storage.table.shards import first_ranked, in_every_shard

log = logging.getLogger(__name__)

_AT_ONCE = 8
_MARGIN_MS = 120_000
_USAGE = 'To index threads again, send {"reindex": {}}, with "since_ms" or the "cursor" of the last reply.'


class IndexerFunction:
    def __init__(self, env: Mapping[str, str] = os.environ, aws: Aws | None = None) -> None:
        logs.configure()
        aws = aws or Aws.from_env(env)
        self._store = open_cloud(aws, env)
        self._index = CloudIndex(aws, env["THREADGATE_VECTOR_INDEX"])
        self._prefix = thread_key(self._store.account, "").pk

    def __call__(self, event: dict[str, Any], context: LambdaContext) -> Mapping[str, Any]:
        logs.host_ids.set({"function": "indexer", "function_request_id": context.aws_request_id})
        if "Records" not in event:
            # Not asyncio.run, which would take away the loop that Powertools keeps for this thread.
            with asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
                return runner.run(self._reindex(_cursor(event), context))
        # Its own exception for a batch that failed whole would print the messages of those within.
        processor = AsyncBatchProcessor(EventType.DynamoDBStreams, raise_on_entire_batch_failure=False)
        return process(event, self._handle, processor)

    async def _handle(self, record: DynamoDBRecord) -> None:
        keys = record["dynamodb"]["Keys"]
        pk, sk = keys["pk"]["S"], keys["sk"]["S"]
        try:
            if sk == "thread":
                await self._bring_up(pk, 1, MAX_SEQ)
            elif sk.startswith("row#"):
                await self._bring_up(pk, seq := int(sk.removeprefix("row#")), seq)
        except Exception as error:
            cause = error.message if isinstance(error, ThreadgateError) else None
            log.error("indexing failed", extra={"partition": pk, "cause": cause}, exc_info=cause is None)
            raise

    async def _bring_up(self, partition: str, first: int, last: int) -> None:
        """Index these rows of a thread, or remove all that it has if it is deleted."""
        thread_id = partition.removeprefix(self._prefix)
        item, more = await self._live(thread_id), True
        while item is not None and more:
            thread = read_thread(item)
            page = await self._store.rows.read(
                thread,
                first,
                last,
                descending=False,
                limit=_AT_ONCE,
                max_bytes=PAGE_BYTES,
                verbatim=True,
                superseded=True,
            )
            gaps = await self._store.gaps.of(thread, first)
            standing = [row for row in page.rows if row.seq not in gaps]
            try:
                async with asyncio.TaskGroup() as group:
                    for row in standing:
                        group.create_task(self._index.add(item, row))
                    for row in page.rows:
                        if row.replaces:
                            group.create_task(
                                self._index.remove_rows(thread_id, range(row.replaces, row.seq))
                            )
            except ExceptionGroup as failures:
                raise failures.exceptions[0] from None
            # A deletion or an edit that came meanwhile may have been handled before these vectors were there.
            if item := await self._live(thread_id):
                gaps = await self._store.gaps.of(read_thread(item), first)
                await self._index.remove_rows(thread_id, [row.seq for row in standing if row.seq in gaps])
            if more := page.has_more:
                first = page.rows[-1].seq + 1
        if item is None:
            await self._index.remove(thread_id)

    async def _live(self, thread_id: str) -> Item | None:
        thread = await self._store.table.get(thread_key(self._store.account, thread_id))
        return None if thread is None or "deleted_at" in thread else thread

    async def _reindex(self, cursor: str, context: LambdaContext) -> dict[str, Any]:
        """Every thread that was active or deleted after `cursor`, oldest first, while there is time."""
        done = 0
        while entries := await self._after(cursor):
            try:
                await asyncio.gather(*(self._bring_up(entry["pk"], 1, MAX_SEQ) for entry in entries))
            except ThreadgateError as error:
                return {"finished": False, "threads": done, "cursor": cursor, "error": error.message}
            cursor, done = entries[-1]["rank"], done + len(entries)
            if context.get_remaining_time_in_millis() < _MARGIN_MS:
                return {"finished": False, "threads": done, "cursor": cursor}
        return {"finished": True, "threads": done}

    async def _after(self, cursor: str) -> list[Item]:
        live, *deleted = (
            Range(f"{self._store.account}#{name}", low=cursor + "!", index="by_account")
            for name in ("threads", "deleted", "erased")
        )
        return await first_ranked(self._store.table, [*in_every_shard(live), *deleted], _AT_ONCE)


def _cursor(event: dict[str, Any]) -> str:
    match event.get("reindex"):
        case {"cursor": str(cursor)} if is_id(cursor):
            return cursor
        case {"since_ms": int(since), **rest} if 0 <= since < 10**13 and not rest:
            return first_id_at("at", since) + "0" * 16
        case {**rest} if not rest:
            return "at_" + "0" * 32
    raise InvalidRequest(_USAGE)
