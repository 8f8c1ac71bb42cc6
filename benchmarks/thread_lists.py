"""How long a standard key takes to list an end user whose threads another key made, on SQLite."""

import statistics
import sys
import tempfile
import time
from pathlib import Path

from tests.support.client import Api
from tests.support.running import Loop, in_thread
from tests.support.threads.seeding import add_threads
from threadgate.storage.folder import open_folder
from threadgate.storage.sweeping.sweeper import sweep


def measure(loop: Loop, threads: int, own: int, *, released: bool) -> list[float]:
    with (
        tempfile.TemporaryDirectory() as folder,
        open_folder(Path(folder), None) as store,
        in_thread(loop, store, {}) as api,
    ):
        ours, theirs = api.with_key(), api.with_key()
        makers = []
        for count in range(threads):
            makers += [(theirs.key["id"], "mira"), *[(ours.key["id"], "ann")] * (count < own)]
        loop.run(add_threads(store, makers, released=released))
        before = _median_ms(ours)
        loop.run(sweep(store, 30))
        return [before, _median_ms(ours)]


def _median_ms(client: Api) -> float:
    times = []
    for _ in range(7):
        began = time.perf_counter()
        assert client.ok("GET", "/v1/threads", end_user_id="mira")["data"] == []
        times.append(time.perf_counter() - began)
    return statistics.median(times) * 1000


def main() -> None:
    loop, threads = Loop(), int(sys.argv[1]) if sys.argv[1:] else 20_000
    for released in (True, False):
        for own in (10, threads):
            stored = "the first release" if released else "this version"
            before, after = measure(loop, threads, own, released=released)
            print(f"{threads} of theirs and {own} of ours, stored by {stored}:", end=" ")
            print(f"{before:.1f} ms, and {after:.1f} ms after a sweep", flush=True)


if __name__ == "__main__":
    main()
