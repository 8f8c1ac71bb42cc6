import sqlite3
import time

import pytest

from tests.support.client import eventually
from threadgate.domain.errors import Unavailable
from threadgate.storage.records.threads.rows import blob_folder
from threadgate.storage.records.threads.threads import thread_key
from threadgate.storage.sweeping.sweeper import Swept, sweep
from threadgate.storage.table.interface import Key, Put, Range

DAY = 86400


@pytest.fixture
def make(api, store, loop, monkeypatch):
    """Makes a thread with rows, a blob and items of kinds that the sweeper does not know."""

    def make(deleted_days_ago=None):
        thread = api.thread()
        api.say(thread, "x" * 200_000)
        partition = thread_key(store.account, thread).pk
        kinds = [" ", "~later", "é", *map(str, range(20))]
        loop.run(store.table.write(*(Put(Key(partition, kind), {}) for kind in kinds)))
        if deleted_days_ago is not None:
            with monkeypatch.context() as patch:
                then = time.time_ns() - int(deleted_days_ago * DAY * 1e9)
                patch.setattr(time, "time_ns", lambda: then)
                api.ok("DELETE", f"/v1/threads/{thread}")
        return thread

    return make


@pytest.fixture
def left_of(store, loop):
    def left_of(thread):
        everything = Range(thread_key(store.account, thread).pk, "\x01", "\uffff")
        parent = blob_folder(store.account, thread).removesuffix(f"/{thread}")
        return len(loop.run(store.table.first(everything, 99))), thread in loop.run(
            store.blobs.folders(parent)
        )

    return left_of


def test_only_threads_deleted_before_the_retention_are_removed(store, loop, make, left_of):
    live, recent, old = make(), make(29.9), make(30.1)
    before = [left_of(live), left_of(recent)]
    assert loop.run(sweep(store, 30)) == Swept(threads=1, finished=True)
    assert [left_of(old), left_of(live), left_of(recent)] == [(0, False), *before]
    assert all(items >= 26 and has_blobs for items, has_blobs in before)


def test_no_retention_still_leaves_a_running_turn_time_to_stop(store, loop, make):
    make(0)
    assert loop.run(sweep(store, 0)).threads == 0


def test_a_sweep_that_stops_or_fails_is_taken_up_again(store, loop, make, left_of, monkeypatch):
    stuck, other = make(3), make(2)
    assert not loop.run(sweep(store, 1, deadline=time.time())).finished
    delete_folder = store.blobs.delete_folder

    async def failing(folder):
        if stuck in folder:
            raise Unavailable("The blob store failed.")
        await delete_folder(folder)

    with monkeypatch.context() as patch:
        patch.setattr(store.blobs, "delete_folder", failing)
        assert loop.run(sweep(store, 1)) == Swept(threads=1, failures=1, finished=True)
    assert (left_of(stuck), left_of(other)) == ((1, True), (0, False))
    assert loop.run(sweep(store, 1)).threads == 1 and left_of(stuck) == (0, False)


def test_expiring_blobs_are_removed_once_their_time_has_passed(store, loop):
    now = int(time.time())
    for second in (*range(now - 20, now), now + 999):
        loop.run(store.blobs.put(f"main/expiring/{second}/result/one", b"data"))
    assert loop.run(sweep(store, 30)).blob_folders == 20
    assert loop.run(store.blobs.folders("main/expiring")) == [str(now + 999)]


@pytest.mark.sqlite_only
def test_serve_sweeps_when_it_starts(store, loop, make, serve, tmp_path):
    make(3)
    loop.run(store.table.write(Put(Key("main#log", "entry"), {"expires": 1})))
    server = serve(THREADGATE_RETENTION_DAYS="2")
    eventually(lambda: '"threads":1' in server.output)
    database = sqlite3.connect(tmp_path / "data/threadgate.db")
    assert database.execute("SELECT pk FROM items WHERE expires < 9 OR pk LIKE '%#thread#%'").fetchall() == []
