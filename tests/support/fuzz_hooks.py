"""Hooks for schemathesis, in its own environment. They put real ids in requests, and note each status."""

import json
import os
from collections import Counter
from pathlib import Path
from zlib import crc32

import schemathesis

MADE = json.loads(os.environ["MADE"])
_sent = Counter()


@schemathesis.hook
def before_call(context, case, **options):
    """Generated ids alone would get only 404s. Every fourth request is left as it was made."""
    label, path = case.operation.label, case.operation.path
    _sent[label] += 1
    if _sent[label] % 4 == 0 and "/end-users/" not in path:  # it might erase a user that it has seen
        return
    group = path.split("/")[2] if path.startswith("/v1/") else ""
    values, body = case.path_parameters or {}, case.body if isinstance(case.body, dict) else {}
    if "id" in values or ("name" in values and group != "connections"):
        # What is deleted or replaced is made for that, so that the rest stays there for the other routes.
        ids = MADE["doomed" if label.startswith(("DELETE", "PUT")) else "ids"][group]
        values["id" if "id" in values else "name"] = ids[(_sent[label] - _sent[label] // 4) % len(ids)]
    if "/approvals/" in path:
        values.update(id=MADE["paused"], call=MADE["call"])
    if "seq" in values:
        values["seq"] = 1 + _sent[label] % 9
    if group == "results":
        case.query = {"ref": MADE["ref"]}
    if group == "connections":
        if label.startswith("POST"):
            body.update(tool=MADE["connector"], end_user_id="ann")
        else:
            case.query = {"end_user_id": "ann"}
            values.update(dict.fromkeys(values, MADE["connector"]))
    if "model" in body:
        body["model"] = "test/echo"
        body.pop("fallback_models", None)
        if body.get("tools"):
            body["tools"] = MADE["ids"]["tools"]
    if label in MADE["bodies"]:
        # One bad field refuses the body, so with fewer of them more gets through.
        for name in sorted(
            body.keys() - {"name"}, key=lambda name: crc32(f"{_sent[label]}{name!a}".encode())
        )[_sent[label] % 3 :]:
            del body[name]
        bodies = MADE["bodies"][label]
        body.update(bodies[_sent[label] // 4 % len(bodies)])


@schemathesis.hook
def after_call(context, case, response):
    with Path("statuses.jsonl").open("a") as statuses:
        print(json.dumps([case.operation.label, response.status_code]), file=statuses)
