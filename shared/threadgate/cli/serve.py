"""`threadgate serve`"""

import asyncio
import logging
import signal
from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager, aclosing, nullcontext
from functools import partial
from pathlib import Path

from threadgate.api import logs
from threadgate.api.apps import create_app
from threadgate.api.gateway import Gateway
from threadgate.api.memory import return_large_blocks
from threadgate.api.settings import Settings
from threadgate.cli.server import listen, run_loop, serving
from threadgate.domain.errors import Unavailable
from threadgate.domain.garbage import spare_what_is_loaded
from threadgate.domain.identity import ApiKey
from threadgate.domain.ids import new_sorted_id, now_ms
from threadgate.search.local.database import remove
from threadgate.search.local.endpoint import Endpoint
from threadgate.search.local.index import FILE, LocalIndex, open_index
from threadgate.storage.checkup import remove_partial_blobs, unopened
from threadgate.storage.folder import BLOBS, KEY_FILE, lacks_its_key, open_folder
from threadgate.storage.store import Store
from threadgate.storage.sweeping.erasure import Scrub
from threadgate.storage.sweeping.sweeper import sweep
from threadgate.storage.table.sqlite import SqliteTable

log = logging.getLogger(__name__)

GRACE_SECONDS = 20
SWEEP_EVERY_SECONDS = 3600
_NAMED = 20


def run(host: str, port: int, data_dir: Path, env: Mapping[str, str]) -> None:
    settings = Settings.from_env(env)
    logs.configure()
    run_loop(_serve(host, port, data_dir, settings))


async def _serve(host: str, port: int, data_dir: Path, settings: Settings) -> None:
    stop = _stop_signal()
    key_file = data_dir / KEY_FILE
    key_is_lost = not settings.wrapping_key and lacks_its_key(data_dir)
    with listen(host, port) as listener, open_folder(data_dir, settings.wrapping_key) as store:
        if key_is_lost:
            _warn(
                f"{key_file} was missing, so a new one was made. Secrets stored earlier, end users' "
                "connections among them, need the old one. Put it back, or set TOOL_CONFIG_ENC_KEY as it "
                "was, and restart."
            )
        await _check_secrets(store, "TOOL_CONFIG_ENC_KEY" if settings.wrapping_key else str(key_file))
        if settings.master_key is None:
            await _ensure_admin_key(store)
        async with (
            local_index(store, data_dir, settings) as index,
            aclosing(Gateway(settings, store, index)) as gateway,
            serving(create_app(gateway), listener) as url,
        ):
            spare_what_is_loaded()
            return_large_blocks()
            print(f"threadgate is listening on {url}, with its data in {data_dir}")
            print(f"Its console is at {url}/console", flush=True)
            # With search off, an index that is left from earlier follows no erasure, so it goes whole.
            scrub = index.scrub if index else partial(asyncio.to_thread, remove, data_dir / FILE)
            sweeper = asyncio.create_task(_keep_sweeping(store, settings.retention_days, scrub))
            tidier = asyncio.create_task(_tidy(store, data_dir))
            await stop.wait()
            sweeper.cancel()
            tidier.cancel()
            await gateway.dispatcher.shut_down(GRACE_SECONDS)


def local_index(
    store: Store, folder: Path, settings: Settings
) -> AbstractAsyncContextManager[LocalIndex | None]:
    if not settings.search or not isinstance(store.table, SqliteTable):
        return nullcontext()
    url, model = settings.embeddings_url, settings.embeddings_model
    endpoint = Endpoint(url, model, settings.embeddings_key) if url and model else None
    return open_index(folder, store.account, endpoint)


async def _check_secrets(store: Store, key: str) -> None:
    try:
        names = [name async for name in unopened(store)]
    except Unavailable as error:
        _warn(error.message)
        return
    if names:
        more = f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)
        _warn(
            f"The secrets of these do not open with the key in {key}: {', '.join(names[:_NAMED])}{more}. "
            "Restore the key that sealed them. If it is lost, PUT each tool and credential again, and delete "
            "and register each MCP server."
        )


def _warn(sentence: str) -> None:
    """Both to whoever started the server, and to whatever watches its log."""
    print(f"Warning: {sentence}", flush=True)
    log.warning("stored secrets may not open", extra={"cause": sentence})


async def _tidy(store: Store, data_dir: Path) -> None:
    try:
        await remove_partial_blobs(store, data_dir / BLOBS)
    except Exception:
        log.exception("partly written blobs were not removed")


async def _keep_sweeping(store: Store, retention_days: float, scrub_index: Scrub) -> None:
    while True:
        try:
            await sweep(store, retention_days, scrub_index=scrub_index)
        except Exception:
            log.exception("the sweeper failed unexpectedly")
        await asyncio.sleep(SWEEP_EVERY_SECONDS)


def _stop_signal() -> asyncio.Event:
    """Set by the first SIGINT or SIGTERM. A second ends the process at once."""
    stop, loop = asyncio.Event(), asyncio.get_running_loop()

    def handle(number: int, frame: object) -> None:
        signal.signal(number, signal.SIG_DFL)
        loop.call_soon_threadsafe(stop.set)

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, handle)
    return stop


async def _ensure_admin_key(store: Store) -> None:
    cursor = None
    while True:
        page = await store.keys.list(200, cursor)
        if any(key.is_admin and not (key.revoked or key.has_expired(now_ms())) for key in page.items):
            return
        if (cursor := page.next_cursor) is None:
            break
    _, secret = await store.keys.create(ApiKey(new_sorted_id("key"), "master", "admin"))
    print(f"Your master key is shown only this once:\n\n  export THREADGATE_API_KEY={secret}\n", flush=True)
