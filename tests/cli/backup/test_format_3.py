"""Agents, issuers, restricted keys, marks and erasures: stored, exported and imported."""

import json
import shutil

import pytest

from tests import ROOT
from tests.cli.backup.guarded import PASSPHRASE, PRICES, assert_continues, populate
from tests.storage.test_deleted_threads import listed
from tests.support.client import Api, error_of
from tests.support.running import in_thread
from threadgate.storage.backup import export
from threadgate.storage.backup.archive import ArchiveReader
from threadgate.storage.backup.restore import restore, verify
from threadgate.storage.folder import open_folder
from threadgate.storage.sweeping.sweeper import sweep

HOME = ROOT / "tests/data/format-3"
MADE = json.loads((HOME / "made.json").read_text())


def test_a_folder_of_format_3_continues(loop, tmp_path):
    shutil.copytree(HOME / "folder", tmp_path / "data")
    with open_folder(tmp_path / "data", None) as store, in_thread(loop, store, PRICES) as api:
        assert_continues(api, MADE, lambda: loop.run(sweep(store, 30)))


@pytest.mark.both_stores
def test_so_does_its_export(start_gateway, store, loop):
    records = [*ArchiveReader(HOME / "export.jsonl", PASSPHRASE)]
    loop.run(restore(store, records, verify(records)))
    assert_continues(start_gateway(**PRICES), MADE, lambda: loop.run(sweep(store, 30)))


def test_only_what_an_earlier_version_would_take_for_less_strict_is_closed_to_it(
    start_gateway, store, loop, login
):
    populate(start_gateway(**PRICES), login)
    closed = [item for item in loop.run(listed(store.table.scan())) if item["v"] == 3]
    assert [(export.kind_of(item), item.get("name")) for item in closed] == [
        *(("key", "test"), ("thread", None), ("tools", "pay"))
    ]


def test_an_import_does_not_bring_back_a_secret_that_was_rotated(api, store, loop):
    old = api.with_key()
    records = loop.run(listed(export.records(store)))
    new = Api(api.url, api.ok("POST", f"/v1/keys/{old.key['id']}/rotate")["secret"])
    loop.run(restore(store, records, verify(records)))
    error_of(old.get("/v1/threads"), 401)
    assert new.thread()
