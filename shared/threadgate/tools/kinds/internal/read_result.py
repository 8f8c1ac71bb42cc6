"""`threadgate_read_result`: the model's way into a stored result."""

import asyncio

from threadgate.domain import jsonio
from threadgate.domain.errors import NotFound, ToolError, ToolErrorCode
from threadgate.domain.tools import Tool
from threadgate.tools.calling.action import Call, Output
from threadgate.tools.http.results.reference import JSON
from threadgate.tools.kinds.internal.action import InternalAction
from threadgate.tools.sandbox.pool import MODEL_QUERIES, Refused

PAGE_CHARACTERS = 16_000

READ_RESULT = Tool(
    id="threadgate_read_result",
    name="threadgate_read_result",
    description=(
        'Read a stored result, which a tool returns as {"kind": "result_ref", "ref": ...}. Select the part '
        "that you need with a path. A short part comes as value. A long one comes as text, a page at a "
        "time: repeat the call with offset set to next_offset, until that is null."
    ),
    provider="threadgate/read-result",
    input_schema={
        "type": "object",
        "properties": {
            "ref": {"type": "string", "maxLength": 100, "description": "The ref of the result."},
            "path": {
                "type": "string",
                "maxLength": 1000,
                "description": "JSONPath (RFC 9535), such as $.items[10:20] or "
                "$.items[?@.status == 'open'].id. Leave it out for the whole result.",
            },
            "offset": {"type": "integer", "minimum": 0, "description": "The character to start from."},
        },
        "required": ["ref"],
        "additionalProperties": False,
    },
    trusted_output=True,  # each result is judged as it is read
)


class ResultReader(InternalAction):
    """One turn's reader. What is stored is already redacted."""

    max_output_bytes = 8 * PAGE_CHARACTERS  # no page reaches it, however its characters are escaped

    def __init__(self) -> None:
        # One read at a time, or one message could fill the memory and take every worker.
        self._turn = asyncio.Lock()

    async def execute(self, call: Call) -> Output:
        results, path, offset = (
            call.services.store.results,
            call.args.get("path", "").strip(),
            int(call.args.get("offset", 0)),
        )
        call.trace.append(call.args)
        async with self._turn:
            try:
                stored = await results.for_model(call.context.thread_id, call.args["ref"].strip())
                body = await results.body(stored)
            except NotFound as error:
                raise ToolError(ToolErrorCode.NOT_FOUND, error.message) from None
            if not stored.trusted:
                call.context.on_untrusted(READ_RESULT.name)
            is_json = stored.content_type == JSON
            if path in ("", "$"):
                text = body.decode()
            elif not is_json:
                raise _invalid("path: this result is not JSON. Leave the path out, and page with offset.")
            else:
                text, is_json = await _select(path, body)
        if offset > len(text):
            raise _invalid(f"offset: is beyond the end, which is at {len(text)}.")
        if offset == 0 and len(text) <= PAGE_CHARACTERS:
            return Output(f'{{"value":{text if is_json else jsonio.dumps(text)}}}')
        end = offset + PAGE_CHARACTERS
        page = {"offset": offset, "next_offset": end if end < len(text) else None, "length": len(text)}
        return Output(jsonio.dumps({**page, "text": text[offset:end]}))


async def _select(path: str, body: bytes) -> tuple[str, bool]:
    """The selection as text, and whether that is JSON rather than a string's own characters."""
    try:
        found = await MODEL_QUERIES.run("select", path, body)
    except Refused as reason:
        raise _invalid(
            f"path: cannot be used: {reason}. Write simple JSONPath, such as $.items[0:20]."
        ) from None
    if not found:
        raise _invalid("path: nothing is there. The reference's preview shows the result's outline.")
    return jsonio.as_text(found[0]), not isinstance(found[0], str)


def _invalid(message: str) -> ToolError:
    return ToolError(ToolErrorCode.INVALID_ARGS, message)
