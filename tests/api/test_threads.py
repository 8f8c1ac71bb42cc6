import base64
import os
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.client import error_of
from tests.support.providers import claude


def test_a_thread_reads_back_as_it_was_made(api):
    metadata = {"plan": "pro", "big": 12345678901234567890123, "one": 1.0, "none": None, "": ["é", 1e-7]}
    made = api.ok("POST", "/v1/threads", {"end_user_id": "ann", "metadata": metadata}, 201)
    assert made == {
        "id": str(uuid.UUID(made["id"])),
        "object": "thread",
        "end_user_id": "ann",
        "metadata": metadata,
        **dict.fromkeys(["title", "preview", "parent", "untrusted_since_seq"]),
        "status": "idle",
        "created_at": made["created_at"],
        "last_active_at": made["created_at"],
    }
    read = api.get(f"/v1/threads/{made['id']}")
    assert read.json() == made
    assert '"big":12345678901234567890123,"one":1.0' in read.text


def test_lists_run_by_latest_activity(api):
    first, second, third = (api.thread(end_user_id=user) for user in ("ann", "bob", "ann"))
    api.say(first)

    def listed(**query):
        return [thread["id"] for thread in api.ok("GET", "/v1/threads", **query)["data"]]

    assert listed() == [first, third, second]
    assert listed(end_user_id="ann") == [first, third]
    assert listed(cursor=api.ok("GET", "/v1/threads", limit=1)["next_cursor"]) == [third, second]
    assert "end_user_id" in error_of(api.get("/v1/threads?end_user_id="), 400)


@pytest.mark.sqlite_only
def test_the_list_limit_has_a_default_and_is_clamped(api):
    for _ in range(201):
        api.thread()
    assert len(api.ok("GET", "/v1/threads")["data"]) == 20
    page = api.ok("GET", "/v1/threads", limit=1000)
    assert (len(page["data"]), page["has_more"]) == (200, True)


def test_metadata_is_merged_shallowly(api):
    path = f"/v1/threads/{api.thread(metadata={'a': {'x': 1}, 'b': 1})}"
    merged = {"a": {"y": 2}, "b": 1, "c": None}
    assert api.ok("PATCH", path, {"metadata": {"a": {"y": 2}, "c": None}})["metadata"] == merged
    assert api.ok("GET", path)["metadata"] == merged


def test_patches_at_the_same_time_all_land(api):
    path = f"/v1/threads/{api.thread()}"
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda n: api.ok("PATCH", path, {"metadata": {f"k{n}": n}}), range(8)))
    assert api.ok("GET", path)["metadata"] == {f"k{n}": n for n in range(8)}


def test_metadata_is_limited_also_when_merged(api):
    assert "64 KiB" in error_of(api.post("/v1/threads", json={"metadata": {"a": "x" * 65536}}), 400)
    path = f"/v1/threads/{api.thread(metadata={'a': 'x' * 40000})}"
    assert "64 KiB" in error_of(api.patch(path, json={"metadata": {"b": "x" * 40000}}), 400)


def test_a_deleted_thread_is_gone_from_every_route(api):
    thread = api.thread(end_user_id="ann")
    path = f"/v1/threads/{thread}"
    api.say(thread)
    assert api.ok("DELETE", path)["deleted"] is True
    for response in (api.get(path), api.get(f"{path}/messages"), api.delete(path), api.turn(thread)):
        assert response.json()["error"]["type"] == "not_found_error"
    assert (
        api.ok("GET", "/v1/threads")["data"] == api.ok("GET", "/v1/threads", end_user_id="ann")["data"] == []
    )


@pytest.mark.parametrize(
    ("query", "seqs", "has_more", "after", "before"),
    [
        ({}, [1, 2, 3, 4, 5, 6], False, 6, None),
        ({"limit": 4}, [1, 2, 3, 4], True, 4, None),
        ({"limit": 2, "after_seq": 4}, [5, 6], False, 6, None),
        ({"order": "desc", "limit": 4}, [6, 5, 4, 3], True, None, 3),
        ({"order": "desc", "limit": 4, "before_seq": 3}, [2, 1], False, None, 1),
        ({"after_seq": 2, "before_seq": 5}, [3, 4], False, 4, None),
        ({"after_seq": 10**30}, [], False, None, None),
        ({"before_seq": 0}, [], False, None, None),
        ({"limit": 9999, "after_seq": ""}, [1, 2, 3, 4, 5, 6], False, 6, None),
    ],
)
def test_rows_page_both_ways(api, query, seqs, has_more, after, before):
    thread = api.thread()
    for _ in range(3):
        api.say(thread)
    page = api.ok("GET", f"/v1/threads/{thread}/messages", **query)
    assert [row["seq"] for row in page["data"]] == seqs
    assert (page["has_more"], page["next_after_seq"], page["next_before_seq"]) == (has_more, after, before)


def test_rows_show_what_was_said(api):
    thread = api.thread()
    reply = api.say(thread, "My name is Ann.")
    rows = api.rows(thread)
    assert api.ok("GET", f"/v1/threads/{thread}/messages/2") == rows[1]
    assert {api.get(f"/v1/threads/{thread}/messages/{seq}").status_code for seq in (0, 3, "x")} == {404}
    assert rows[0].pop("created_at") <= rows[1].pop("created_at")
    assert rows == [
        {"seq": 1, "role": "user", "content": "My name is Ann.", "request_id": None},
        {"seq": 2, "role": "assistant", "content": reply["content"], "request_id": reply["id"]},
    ]


def test_a_4_mb_image_turn_round_trips(api, upstream):
    source = {
        "type": "base64",
        "media_type": "image/png",
        "data": base64.b64encode(os.urandom(3_000_000)).decode(),
    }
    content = [{"type": "image", "source": source}, {"type": "text", "text": "What is this?"}]
    thread = api.thread()
    api.say(thread, content)
    api.say(thread, "And now?", model="claude-sonnet-4-6")
    assert api.rows(thread)[0]["content"] == content
    assert claude.unmarked(upstream.requests[0].json["messages"][0]["content"]) == content
    page = api.ok("GET", f"/v1/threads/{thread}/messages")
    assert (len(page["data"]), page["has_more"]) == (1, True)


@pytest.mark.parametrize("name", ["endUserId", "EndUserID", "end-user-id", "end_user", "enduser_id"])
def test_a_respelling_of_end_user_id_is_refused_and_other_unknown_fields_are_not(api, name):
    for refused in (
        api.post("/v1/threads", json={name: "ann"}),
        api.get("/v1/threads", params={name: "ann"}),
    ):
        assert error_of(refused, 400).startswith(name) and "end_user_id?" in refused.text
    assert api.ok("GET", "/v1/threads", title="x")["data"] == []
    api.thread(title="x", **{name: None})
    api.thread(end_user_id="ann", **{name: "ann"})
