"""Has the gateway write a data folder with what format 3 added, and export it. Its keys are throwaways."""

import json
import shutil
import tempfile
import time
from pathlib import Path

from tests.cli.backup.guarded import PASSPHRASE, PRICES, populate
from tests.support.issuer import Login
from tests.support.running import Loop, command, in_thread
from threadgate.storage.folder import open_folder
from threadgate.storage.table.interface import NEWEST_FORMAT

HOME = Path(__file__).with_name("format-3")

assert NEWEST_FORMAT == 3, "this threadgate writes another format, which needs a folder of its own"
with tempfile.TemporaryDirectory() as scratch:
    data = Path(scratch, "data")
    with open_folder(data, None) as store, in_thread(Loop(), store, PRICES) as api:
        made = {**populate(api, Login()), "at": time.time()}
    shutil.rmtree(HOME, ignore_errors=True)
    (HOME / "folder").mkdir(parents=True)
    secret = {"THREADGATE_BACKUP_PASSPHRASE": PASSPHRASE}
    command("export", HOME / "export.jsonl", "--data-dir", data, env=secret).check_returncode()
    assert not (data / "threadgate.db-wal").exists(), "the store was not closed"
    for name in ("threadgate.db", "wrapping.key"):
        shutil.copyfile(data / name, HOME / "folder" / name)
(HOME / "made.json").write_text(json.dumps(made) + "\n")
