"""The local index, and the tasks that keep it up to date."""

import asyncio
import logging
import sqlite3
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, closing
from functools import partial
from pathlib import Path

from threadgate.domain.errors import ThreadgateError, Unavailable, UpstreamError
from threadgate.search.index import Hit, Question, Scope
from threadgate.search.local import keywords, vectors
from threadgate.search.local.database import Database, prepare
from threadgate.search.local.embedder import Embedder
from threadgate.search.local.endpoint import Endpoint
from threadgate.search.local.follower import Follower
from threadgate.storage.change_feed import Changes

log = logging.getLogger(__name__)

FILE = "search.db"
POLL_SECONDS = 0.5
QUESTION_SECONDS = 5.0
_LONGEST_PAUSE = 30
"""In polls, between tries of something that keeps failing."""


class LocalIndex:
    def __init__(
        self, reader: Database, endpoint: Endpoint | None, scrub: Callable[[], Awaitable[None]]
    ) -> None:
        self.scrub = scrub
        self._reader = reader
        self._endpoint = endpoint

    async def question(self, text: str) -> Question:
        """Keywords stand in whenever the vectors cannot answer."""
        if self._endpoint and (
            size := await self._reader.run(vectors.ready_dimensions, self._endpoint.model)
        ):
            try:
                [vector] = await self._endpoint.embed([text], QUESTION_SECONDS)
                return Question(text, vector if len(vector) == size else None)
            except UpstreamError as error:
                log.warning("a search fell back to keywords", extra={"cause": error.message})
        return Question(text, None)

    async def find(self, question: Question, scope: Scope, limit: int) -> list[Hit]:
        if question.vector is None:
            return await self._reader.run(keywords.find, question.text, scope, limit)
        return await self._reader.run(vectors.find, question.vector, scope, limit)


@asynccontextmanager
async def open_index(folder: Path, account: str, endpoint: Endpoint | None) -> AsyncIterator[LocalIndex]:
    """Follows the store in `folder` for the length of the block, and then closes `endpoint`."""
    path = folder / FILE
    async with AsyncExitStack() as stack:
        if endpoint is not None:
            stack.push_async_callback(endpoint.aclose)
        try:
            await asyncio.to_thread(prepare, path)
            # What the writer's thread uses is closed after that thread has ended.
            used = stack.enter_context(ExitStack())
            changes = used.enter_context(closing(Changes(folder, account)))
            writer, reader = (stack.enter_context(closing(Database(path))) for _ in range(2))
            follower = Follower(changes)
            steps: list[Callable[[], Awaitable[bool]]] = [partial(writer.run, follower.step)]
            if endpoint is not None:
                steps.append(
                    used.enter_context(closing(Embedder(writer, endpoint, folder / "search.lock"))).step
                )
                await reader.run(vectors.add_distance)
        except (sqlite3.Error, OSError) as error:
            raise Unavailable(
                f"The search index {path} cannot be opened: {error}. THREADGATE_SEARCH=off runs without it."
            ) from None
        for step in steps:
            stack.callback(asyncio.create_task(_repeat(step)).cancel)
        yield LocalIndex(reader, endpoint, partial(writer.run, follower.scrub_now))


async def _repeat(step: Callable[[], Awaitable[bool]]) -> None:
    pause = 1
    while True:
        try:
            while await step():
                pause = 1
            pause = 1
        except ThreadgateError as error:
            log.error("indexing failed, and will be tried again", extra={"cause": error.message})
            pause = min(pause * 2, _LONGEST_PAUSE)
        except Exception:
            log.exception("indexing failed unexpectedly")
            pause = _LONGEST_PAUSE
        await asyncio.sleep(pause * POLL_SECONDS)
