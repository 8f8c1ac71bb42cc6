import random
import re
import time
from base64 import b64encode

import pytest

from tests.support.client import Api, error_of
from tests.support.stub import json_answer
from tests.support.tools.builtins import SECRET
from threadgate.domain.errors import Unavailable
from threadgate.storage.records.tools.results import Keeping
from threadgate.storage.sweeping.sweeper import sweep

PNG = b"\x89PNG\r\n\x1a\n" + random.Random(0).randbytes(600_000)


def image(data):
    return json_answer({"created": 1, "data": [{"b64_json": b64encode(data).decode()}]})


@pytest.mark.both_stores
def test_an_image_comes_back_as_a_link_that_needs_no_key(api, builtin, endpoint):
    endpoint.queue(image(PNG))
    output = builtin("image-generation", quality="low").fire(size="1536x1024")["output"]
    [request] = endpoint.requests
    assert (request.method, request.path) == ("POST", "/images/generations")
    assert request.headers["authorization"] == f"Bearer {SECRET}"
    body = {"model": "gpt-image-2.6-flare", "prompt": "p", "n": 1, "size": "1536x1024", "quality": "low"}
    assert request.json == body
    assert re.fullmatch(re.escape(api.url) + "/v1/files/file_[0-9a-f]{32}", output["url"])
    assert output["expires_at"] / 1000 == pytest.approx(time.time() + 7 * 86400, abs=600)

    response = Api(api.url, "").get(output["url"])
    assert response.content == PNG
    assert response.headers["content-type"] == output["content_type"] == "image/png"
    assert response.headers["x-content-type-options"] == "nosniff"
    assert response.headers["content-security-policy"] == "default-src 'none'; sandbox"


def test_a_link_expires_and_its_image_is_swept(api, builtin, endpoint, loop, store, monkeypatch):
    endpoint.queue(image(b"RIFF\n\0\0\0WEBP"))
    output = builtin("image-generation", link_ttl_seconds="600").fire()["output"]
    assert api.get(output["url"]).headers["content-type"] == "image/webp"
    monkeypatch.setattr(time, "time", lambda: output["expires_at"] / 1000 + 1)
    assert "expired" in error_of(api.get(output["url"]), 404)
    assert loop.run(sweep(store, 30)).blob_folders == 1


def test_only_files_are_served(api, loop):
    result = loop.run(api.gateway.store.results.put(PNG, "image/png", None, Keeping(60, "none", True)))
    for name in (result.ref, result.ref.replace("res_", "file_"), "file_" + "0" * 32, "file_%00", "x"):
        error_of(api.get(f"/v1/files/{name}"), 404)


def test_failures(builtin, endpoint, store, monkeypatch):
    tool = builtin("image-generation")
    error = {"message": "Rejected.", "type": "user_error", "param": None, "code": "moderation_blocked"}
    for answer, expected in [
        (json_answer({"error": error}, 400), "moderation_blocked; Rejected."),
        (image(b"<svg onload='x()'/>"), "no PNG, JPEG or WebP"),
        (json_answer({"data": [{"b64_json": 5}]}), "no PNG, JPEG or WebP"),
        (json_answer({"data": [{"url": endpoint.url}]}), "not understood"),
    ]:
        endpoint.queue(answer)
        assert expected in tool.fire()["llm_message"]

    async def full(name, data):
        raise Unavailable("The blob store failed.")

    monkeypatch.setattr(store.blobs, "put", full)
    endpoint.queue(image(PNG))
    assert tool.fire()["llm_message"] == "The image was made, but could not be stored."
