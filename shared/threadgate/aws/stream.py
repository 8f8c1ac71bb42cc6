"""One invocation's reply, streamed to Lambda's Runtime API in the form that API Gateway reads."""

import asyncio
import base64
import logging
from contextlib import suppress

from mangum.handlers.utils import handle_multi_value_headers
from starlette.types import Message

from threadgate.domain import jsonio

log = logging.getLogger(__name__)

_HEADERS = {
    "Content-Type": "application/vnd.awslambda.http-integration-response",
    "Lambda-Runtime-Function-Response-Mode": "streaming",
    "Trailer": "Lambda-Runtime-Function-Error-Type, Lambda-Runtime-Function-Error-Body",
    "Transfer-Encoding": "chunked",
    "Connection": "close",
}
_END_OF_PRELUDE = bytes(8)


class Stream:
    """ASGI's `receive` and `send`. HTTP is written by hand because no client library sends trailers."""

    def __init__(self, address: str, path: str, headers: dict[str, str], body: bytes) -> None:
        self.begun = False
        self.complete = False
        self._address = address
        self._head = f"POST {path} HTTP/1.1\r\n".encode() + _fields({"Host": address, **_HEADERS, **headers})
        self._incoming: asyncio.Queue[Message] = asyncio.Queue()
        self._incoming.put_nowait({"type": "http.request", "body": body})
        self._start: Message = {}
        self._connection: tuple[asyncio.StreamReader, asyncio.StreamWriter] | None = None
        self._broken = self._is_closed = False

    async def receive(self) -> Message:
        return await self._incoming.get()

    async def send(self, message: Message) -> None:
        if message["type"] == "http.response.start":
            self._start = message
            return
        body: bytes = message.get("body", b"")
        self.complete = not message.get("more_body")
        if self.begun:
            await self._write(_chunk(body))
        elif body or self.complete:
            self.begun = True
            headers, repeated = handle_multi_value_headers(self._start.get("headers", []))
            if not body:
                # API Gateway does not send a reply on until it has a byte of its body.
                body = b"\n"
                headers.pop("content-length", None)
            prelude = {"statusCode": self._start["status"], "headers": headers, "multiValueHeaders": repeated}
            await self._write(
                self._head + _chunk(jsonio.dump_bytes(prelude) + _END_OF_PRELUDE) + _chunk(body)
            )
        if self.complete:  # the client need not wait for a turn that goes on in the background
            await self.close(None)

    async def close(self, error: dict[str, str] | None) -> None:
        """End the reply. An `error` tells Lambda that it was cut short."""
        if self._is_closed:
            return
        self._is_closed = True
        trailers = error and {
            "Lambda-Runtime-Function-Error-Type": error["errorType"],
            "Lambda-Runtime-Function-Error-Body": base64.b64encode(jsonio.dump_bytes(error)).decode(),
        }
        await self._write(b"0\r\n" + _fields(trailers or {}))
        if self._connection is not None:
            reader, writer = self._connection
            with suppress(OSError):
                status = (await reader.readline()).decode("latin-1").strip()
                if " 202" not in status:
                    log.error("Lambda did not accept the reply", extra={"status": status})
            writer.close()

    async def _write(self, data: bytes) -> None:
        """A broken connection looks to the app like a client that left, which does not stop a turn."""
        if self._broken:
            return
        try:
            if self._connection is None:
                host, _, port = self._address.rpartition(":")
                self._connection = await asyncio.open_connection(host.strip("[]"), int(port))
            self._connection[1].write(data)
            await self._connection[1].drain()
        except OSError:
            log.warning("the reply's stream broke")
            self._broken = True
            self._incoming.put_nowait({"type": "http.disconnect"})


def _fields(fields: dict[str, str]) -> bytes:
    return "".join(f"{name}: {value}\r\n" for name, value in fields.items()).encode() + b"\r\n"


def _chunk(data: bytes) -> bytes:
    """An empty chunk would end the reply."""
    return b"%x\r\n%b\r\n" % (len(data), data) if data else b""
