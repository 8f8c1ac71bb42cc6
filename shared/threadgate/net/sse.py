"""Server-sent events, read from and written to bytes."""

from collections.abc import Iterable, Iterator

from threadgate.domain import json_pieces
from threadgate.domain.jsonio import JsonObject, dump_bytes

MAX_EVENT_BYTES = 32 * 1024 * 1024
_DATA = (b"data:", b"\xef\xbb\xbfdata:")
_BARE = [name.removesuffix(b":") for name in _DATA]

# Some clients split lines on these, although SSE does not.
_LINE_BREAKS = [(char.encode(), rf"\u{ord(char):04x}".encode()) for char in "\u0085\u2028\u2029"]


def encode(event: JsonObject) -> bytes:
    """One frame, named after the event's `type`, which is also its first key."""
    data = _escaped(dump_bytes({"type": event["type"], **event}))
    return b"event: %b\ndata: %b\n\n" % (event["type"].encode(), data)


def encode_data(value: JsonObject) -> bytes:
    """A frame with no name."""
    return b"data: %b\n\n" % _escaped(dump_bytes(value))


def encode_in_pieces(event: JsonObject) -> Iterator[bytes]:
    """As `encode`, with no copy of the whole."""
    yield b"event: %b\ndata: " % event["type"].encode()
    yield from map(_escaped, json_pieces.pieces({"type": event["type"], **event}))
    yield b"\n\n"


def encode_each(event: JsonObject, texts: Iterable[str]) -> bytes:
    """A frame for each text, in place of the event's last value, which is an empty string."""
    head, _, tail = encode(event).rpartition(b'""')
    return _escaped(head + (tail + head).join(map(dump_bytes, texts)) + tail)


def _escaped(data: bytes) -> bytes:
    if not data.isascii():
        for char, escape in _LINE_BREAKS:
            data = data.replace(char, escape)
    return data


class Decoder:
    """Gives each event's data, however the bytes are split. Every upstream repeats the name in the data."""

    def __init__(self) -> None:
        self._line = bytearray()
        self._data: list[bytes] = []
        self._size = 0
        self._after_cr = False

    def feed(self, chunk: bytes) -> list[bytes]:
        if not chunk:
            return []
        split_crlf = self._after_cr and chunk.startswith(b"\n")
        self._after_cr = chunk.endswith(b"\r")
        # On bytes, splitlines() knows CR, LF and CRLF only.
        lines = chunk[split_crlf:].splitlines()
        unended = b"" if chunk.endswith((b"\n", b"\r")) else lines.pop()
        if lines and self._line:
            lines[0] = b"".join([self._line, lines[0]])
            self._line.clear()
        self._line += unended
        events, data = [], self._data
        for line in lines:
            if not line:
                if event := b"\n".join(data):
                    events.append(event)
                data.clear()
                self._size = 0
            elif line.startswith(_DATA) or line in _BARE:
                at = line.find(b":") + 1 or len(line)
                data.append(line[at + line.startswith(b" ", at) :])
                self._size += len(line)
        if self._size + len(self._line) > MAX_EVENT_BYTES:
            raise ValueError("an event is too large")
        return events

    def close(self) -> list[bytes]:
        """The last event, when the stream ends without a blank line after it."""
        return self.feed(b"\r\n\r\n")
