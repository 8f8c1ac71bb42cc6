"""Images and files, from the URLs that other APIs give them as to Anthropic's blocks and back."""

import mimetypes
from base64 import b64decode, b64encode
from urllib.parse import unquote_to_bytes

from threadgate.domain.errors import InvalidRequest
from threadgate.domain.jsonio import JsonObject

_TEXT = ("text/", "application/json", "application/xml", "application/yaml", "application/x-yaml")


def attachment(url: str, place: str, media_type: str = "", name: object = None) -> JsonObject:
    """`url` may be a data URL, or bare base64 if there is a `name` to tell its type by."""
    title = {"title": name} if name and isinstance(name, str) else {}
    media_type = media_type or mimetypes.guess_type(title.get("title", ""))[0] or "application/pdf"
    if url[:8].lower().startswith(("http://", "https://")):
        source = {"type": "url", "url": url}
    else:
        media_type, data = _inline(url, place, media_type, has_name=bool(title))
        source = {"type": "base64", "media_type": media_type, "data": data}
        if media_type.startswith(_TEXT):
            source = {"type": "text", "media_type": "text/plain", "data": _decoded(data, place)}
    if media_type.startswith("image/"):
        return {"type": "image", "source": source}
    if source["type"] == "base64" and media_type != "application/pdf":
        raise InvalidRequest(f"{place}: is of type {media_type[:64]}. Send an image, a PDF or a text file.")
    return {"type": "document", "source": source, **title}


def link_to(block: JsonObject) -> tuple[str, str] | None:
    """The media type and the URL of an image or a document."""
    match block.get("source"):
        case {"type": "url", "url": url}:
            return "image/*" if block["type"] == "image" else "application/pdf", url
        case {"type": "base64", "media_type": media_type, "data": data}:
            return media_type, f"data:{media_type};base64,{data}"
        case {"type": "text", "data": text}:
            return "text/plain", f"data:text/plain;base64,{b64encode(text.encode()).decode()}"
    return None


def _inline(url: str, place: str, media_type: str, *, has_name: bool) -> tuple[str, str]:
    head, comma, data = url.partition(",")
    if not (comma and head[:5].lower() == "data:"):
        if has_name and ":" not in url:
            return media_type, url
        raise InvalidRequest(
            f"{place}: must be an https URL, or a data URL such as data:image/png;base64,..."
        )
    stated, *options = head[5:].lower().split(";")
    stated = {"image/jpg": "image/jpeg", "application/octet-stream": ""}.get(stated, stated)
    return stated or media_type, data if "base64" in options else b64encode(unquote_to_bytes(data)).decode()


def _decoded(data: str, place: str) -> str:
    try:
        raw = b64decode(data)
        return raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except ValueError:
        raise InvalidRequest(f"{place}: is not base64 of UTF-8 text. Save the file as UTF-8.") from None
