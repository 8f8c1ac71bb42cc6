"""The local index keeps up with the store, whatever happens to either."""

import shutil
import sqlite3
import stat
from contextlib import closing

import pytest
from typer.testing import CliRunner

from tests.support.client import eventually
from tests.support.running import in_thread
from tests.support.threads.searching import found, holds, said, search, threads_found
from threadgate.cli.backup import PASSPHRASE
from threadgate.cli.main import app
from threadgate.domain.errors import Unavailable
from threadgate.search.local import follower
from threadgate.storage.folder import open_folder
from threadgate.storage.sweeping import sweeper
from threadgate.storage.table.interface import Delete, Key, Put, Range


def query(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None, timeout=30)) as db:
        return db.execute(statement).fetchall()


@pytest.fixture
def sweep(loop, store, monkeypatch):
    monkeypatch.setattr(sweeper, "_LEAST_SECONDS", -1)
    return lambda: loop.run(sweeper.sweep(store, -1)).threads


def test_indexing_writes_nothing_to_the_store(running, folder):
    with running(THREADGATE_SEARCH="off") as api:
        thread = said(api, "walrus")
    before = query(folder / "threadgate.db", "SELECT rowid, * FROM items")
    with running() as api:
        found(api, "walrus", thread)
    assert query(folder / "threadgate.db", "SELECT rowid, * FROM items") == before
    assert stat.S_IMODE((folder / "search.db").stat().st_mode) == 0o600


def test_a_deleted_threads_text_leaves_the_files(api, folder):
    kept, deleted = said(api, "narwhal"), said(api, "zzwalruszz 退款")
    found(api, "zzwalruszz", deleted)
    assert holds(folder, "zzwalruszz")
    api.ok("DELETE", f"/v1/threads/{deleted}")
    eventually(lambda: query(folder / "search.db", "SELECT 1 FROM state WHERE name = 'scrubbed'"))
    assert not holds(folder, "walruszz") and not holds(folder, "退")
    assert threads_found(api, "narwhal") == [kept]


def test_a_thread_that_was_swept_unseen_is_removed(running, folder, sweep):
    with running() as api:
        deleted = said(api, "zzwalruszz")
        found(api, "narwhal", said(api, "narwhal"))
    with running(THREADGATE_SEARCH="off") as api:
        api.ok("DELETE", f"/v1/threads/{deleted}")
    assert sweep() == 1
    with running():
        eventually(lambda: query(folder / "search.db", "SELECT 1 FROM state WHERE name = 'scrubbed'"))
    assert not holds(folder, "walruszz")


def test_nothing_is_missed_when_a_sweep_frees_the_newest_rowids(running, folder, sweep, monkeypatch):
    monkeypatch.setattr(follower.Follower, "_go_on_auditing", lambda *_: None)
    with running() as api:
        deleted = api.thread()
        for _ in range(20):
            api.ok("PATCH", f"/v1/threads/{deleted}", {"metadata": {}})
        api.ok("DELETE", f"/v1/threads/{deleted}")
        [(last,)] = query(folder / "threadgate.db", "SELECT max(rowid) FROM items")
        eventually(lambda: query(folder / "search.db", f"SELECT 1 FROM state WHERE value LIKE '[{last},%'"))
        assert sweep() == 1
        found(api, "narwhal", said(api, "narwhal"))


@pytest.mark.parametrize("order", [1, -1], ids=["rows first", "thread first"])
def test_items_copied_into_the_store_are_found(running, loop, store, order, monkeypatch):
    with running(THREADGATE_SEARCH="off") as api:
        copied = said(api, "walrus")
    items = loop.run(store.table.first(Range(f"main#thread#{copied}"), 10))
    puts = [Put(Key(item["pk"], item["sk"]), item) for item in items]
    loop.run(store.table.write(*(Delete(put.key) for put in puts)))
    with running() as api:
        for part in [puts[:-1], puts[-1:]][::order]:
            found(api, "narwhal", said(api, "narwhal"))
            loop.run(store.table.write(*part))
        found(api, "walrus", copied)


def test_threads_imported_while_it_is_down_are_found(running, loop, folder, tmp_path):
    with open_folder(tmp_path / "other", None) as other, in_thread(loop, other, {}) as api:
        imported = said(api, "walrus")
    with running() as api:
        found(api, "narwhal", said(api, "narwhal"))
    for verb, where in [("export", tmp_path / "other"), ("import", folder)]:
        arguments = [verb, str(tmp_path / "backup.jsonl"), "--data-dir", str(where)]
        result = CliRunner().invoke(app, arguments, env={PASSPHRASE: "a long enough passphrase"})
        assert result.exit_code == 0, result.output
    with running() as api:
        found(api, "walrus", imported)


def test_a_store_put_back_from_a_backup_takes_the_index_with_it(running, folder):
    with running() as api, closing(sqlite3.connect(folder / "threadgate.db")) as live:
        thread, backup = said(api, "walrus"), sqlite3.connect(":memory:")
        live.backup(backup)
        api.say(thread, "narwhal")
        found(api, "narwhal", thread)
        backup.backup(live)
        eventually(lambda: not threads_found(api, "narwhal"))
        found(api, "walrus", thread)


@pytest.mark.parametrize("harm", ["deleted", "damaged", "newer"])
def test_the_index_is_made_again_in_batches(running, folder, harm, monkeypatch):
    with running() as api:
        thread = said(api, "walrus")
        for _ in range(5):
            api.say(thread, "walrus")
    if harm == "deleted":
        (folder / "search.db").unlink()
    elif harm == "damaged":
        (folder / "search.db").write_bytes(b"not a database" * 100)
    else:
        query(folder / "search.db", "PRAGMA user_version = 2")
    monkeypatch.setattr(follower, "BATCH", 2)
    with running() as api:
        found(api, "walrus", thread, rows=12)
    assert query(folder / "search.db", "SELECT count(*) FROM passages") == [(12,)]


def test_a_lost_blob_holds_nothing_up(running, folder):
    with running(THREADGATE_SEARCH="off") as api:
        said(api, "large " * 30_000)
        after = said(api, "walrus")
    shutil.rmtree(folder / "blobs" / "main")
    with running() as api:
        found(api, "walrus", after)


def test_an_index_that_cannot_be_opened_names_the_way_out(running, folder):
    (folder / "search.db").mkdir()
    with pytest.raises(Unavailable, match=r"search\.db cannot be opened.*THREADGATE_SEARCH=off"), running():
        pass


def test_two_servers_share_one_index_and_one_outlives_the_others_kill(serve, folder, embeddings):
    first, second = serve(**embeddings.env), serve(**embeddings.env)
    threads = [said(server.api, f"walrus {number}") for number, server in enumerate([first, second] * 3)]
    for thread in threads:
        found(second.api, "seal", thread, "semantic")
    texts = [text for request in embeddings.requests for text in request.json["input"]]
    assert sum("walrus" in text for text in texts) == 12

    embeddings.queue(lambda request: first.kill() or embeddings.default(request))  # in the middle of a batch
    last = said(second.api, "narwhal")
    eventually(lambda: first.process.poll() is not None)
    found(second.api, "whale", last, "semantic")
    assert len(search(second.api, "seal", limit=50)["data"]) == 14
    assert query(folder / "search.db", "SELECT count(*) FROM passages") == [(14,)]
    assert "walrus" not in first.output + second.output and second.stop() == 0
