"""The promises, under every single fault of the store."""

import itertools

import pytest

from tests.support.faults import assert_gapless, assert_sent_once

pytestmark = pytest.mark.both_stores


@pytest.mark.parametrize("fatal", [False, True], ids=["once", "for good"])
@pytest.mark.parametrize("after", [False, True], ids=["before", "reply lost"])
@pytest.mark.thorough("dynamodb", "before")
def test_each_write_of_a_three_iteration_turn_may_fail(world, after, fatal):
    for number in itertools.count(1):
        thread, sent_before = world.sound.thread(), len(world.endpoint.requests)
        world.table.fail(number, after=after, fatal=fatal)
        first = world.turn(world.shaky, thread, "Do lookup lookup", "once")
        if not world.table.struck:
            break
        world.recover(thread)
        rows, calls = world.sound.rows(thread), len(world.endpoint.requests) - sent_before
        assert first.status_code == 200 or fatal
        if first.status_code == 200:
            assert (len(rows), calls, rows[-1]["content"]) == (6, 2, first.json()["content"])
        assert len(rows) >= first.json().get("seq", 0)

        repeat = world.turn(world.sound, thread, "Do lookup lookup", "once")
        assert ("idempotent-replayed" in repeat.headers) == bool(rows)
        if rows:
            assert (world.sound.rows(thread), len(world.endpoint.requests) - sent_before) == (rows, calls)
        assert world.turn(world.sound, thread, "Next").status_code == 200
        later = world.sound.rows(thread)
        assert later[: len(rows)] == rows
        assert [row["content"] for row in later].count("Do lookup lookup") == 1
        assert_gapless(later)
    assert number == 18  # the lease, 6 holds, 6 saves, and 2 log entries twice each
    assert_sent_once(world.endpoint)
    used = world.assert_books_balance()
    assert fatal or used == 306 * len(world.upstream.requests)
