"""Images that a tool has made. Whoever has the id may read one, until it expires."""

import re
from contextlib import suppress

from msgspec import Struct

from threadgate.domain.errors import NotFound
from threadgate.storage.records.tools.results import Keeping, Results

# A file is a stored result whose home is no thread's id, so neither can be read as the other.
_HOME = "files"
_SIGNATURES = {
    "image/png": rb"\x89PNG\r\n\x1a\n",
    "image/jpeg": rb"\xff\xd8\xff",
    "image/webp": rb"(?s)RIFF.{4}WEBP",
}


class File(Struct, frozen=True):
    id: str
    content_type: str
    expires: int


class Files:
    def __init__(self, results: Results) -> None:
        self._results = results

    async def put(self, data: bytes, seconds: int, end_user_id: str | None = None) -> File:
        """Raises ValueError unless the bytes are of a format that cannot hold a script."""
        for content_type, signature in _SIGNATURES.items():
            if re.match(signature, data):
                how = Keeping(seconds, "none", False, end_user_id=end_user_id)
                kept = await self._results.put(data, content_type, _HOME, how)
                return File("file_" + kept.ref.removeprefix("res_"), content_type, kept.expires)
        raise ValueError("not a PNG, JPEG or WebP image")

    async def get(self, file_id: str) -> tuple[File, bytes]:
        if file_id.startswith("file_"):
            with suppress(NotFound):
                kept = await self._results.for_model(_HOME, "res_" + file_id.removeprefix("file_"))
                return File(file_id, kept.content_type, kept.expires), await self._results.body(kept)
        raise NotFound("No such file: the link is wrong, or it has expired.")
