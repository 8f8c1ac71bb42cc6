"""History that a caller brings to a new thread, checked and made into rows.

Every block that is not the user's own is built anew from its known fields, so none can carry a private one.
"""

from collections.abc import Iterator, Sequence
from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator, model_validator

from threadgate.api.requests.content import user_block_problem
from threadgate.api.requests.fields import Body
from threadgate.dispatch.context.provenance import mark_client_calls
from threadgate.domain.errors import InvalidRequest
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import EMPTY_RESULT, PRIVATE, THINKING, Content, Row, blocks_of, text_block
from threadgate.domain.provider_tools import as_text, is_result, is_use

MAX_MESSAGES = 10_000
_MAX_NAME = 256
_IN_RESULTS = ("text", "image", "document", "search_result", "tool_reference")
_LEFT_OUT = (*THINKING, "compaction", "container_upload", "fallback", "mcp_tool_listing")
"""They mean something only in the conversation that they came from. No model would take such thinking."""


def _content(content: Any) -> Any:
    if not isinstance(content, str | list):
        raise ValueError("must be a string or a list of content blocks")
    return content


class Message(Body):
    role: Literal["user", "assistant"]
    content: Annotated[Content, PlainValidator(_content, json_schema_input_type=Content)] = Field(
        description="Text, or Anthropic's content blocks, with `tool_use` and `tool_result` among them."
    )

    @model_validator(mode="before")
    @classmethod
    def _spot_other_apis(cls, data: Any) -> Any:
        """Ignored, OpenAI's `tool_calls` would leave the model unaware of calls that ran."""
        if isinstance(data, dict) and (data.get("tool_calls") or data.get("function_call")):
            raise ValueError("give its calls as tool_use blocks in content, not as tool_calls")
        if isinstance(data, dict) and data.get("role") in ("system", "developer"):
            raise ValueError("a system prompt is not part of history. Send it as each turn's system")
        return data


def rows_of(messages: Sequence[Message]) -> list[Row]:
    """A user's message that has results and more is two rows."""
    rows: list[Row] = []
    calls: list[str] = []
    for position, message in enumerate(messages):
        place = f"messages.{position}"
        if message.role == "assistant":
            if not rows:
                raise InvalidRequest(f"{place}.role: history must begin with a message of the user's.")
            _check_answered(calls, position - 1)
            if blocks := reply_blocks(message.content, place):  # a model may have ended without a word
                rows.append(reply := Row(len(rows) + 1, "reply", blocks))
                mark_client_calls(reply, set(calls := [call["id"] for call in reply.tool_calls]))
            continue
        results, said = _results_and_rest(message.content, set(calls), place)
        _check_answered([id for id in calls if id not in results], position - 1)
        if calls:
            rows.append(Row(len(rows) + 1, "results", [results[id] for id in calls]))
        if not is_blank(said):
            rows.append(Row(len(rows) + 1, "input", said))
        elif not calls:
            raise InvalidRequest(f"{place}.content: must not be empty.")
        calls = []
    _check_answered(calls, len(messages) - 1)
    return rows


def _check_answered(unanswered: Sequence[str], position: int) -> None:
    if unanswered:
        raise InvalidRequest(
            f"messages.{position}: the tool_use '{unanswered[0]}' has no tool_result in the next message. "
            "Add one, or leave the call out."
        )


def reply_blocks(content: Content, place: str) -> list[JsonObject]:
    blocks: list[JsonObject] = []
    ids: set[str] = set()
    for block, at in _placed(content, place):
        match block:
            case {"type": "text", "text": str(text)}:
                blocks += [text_block(as_text(block)["text"])] if text.strip() else []
            case {"type": str()} if is_use(block) or is_result(block):
                blocks.append(as_text(block))
            case {"type": "compaction", "content": str(summary)} if summary.strip():
                blocks.append(text_block(f"[A summary of the conversation so far]\n{summary}\n"))
            case {"type": "tool_use", "id": str(id), "name": str(name), "input": dict(arguments)} if (
                0 < len(id) <= _MAX_NAME and 0 < len(name) <= _MAX_NAME
            ):
                if id in ids:
                    raise InvalidRequest(f"{at} has the id of an earlier call in its message. Change one.")
                ids.add(id)
                blocks.append({"type": "tool_use", "id": id, "name": name, "input": arguments})
            case {"type": "tool_use"}:
                raise InvalidRequest(
                    f"{at} needs an id and a name of 1 to {_MAX_NAME} characters, and its input as an object."
                )
            case {"type": str(kind)} if kind in _LEFT_OUT:
                pass
            case _:
                raise InvalidRequest(f"{at} must be a text block with its text, or a tool_use block.")
    return blocks


def _results_and_rest(content: Content, calls: set[str], place: str) -> tuple[dict[str, JsonObject], Content]:
    results: dict[str, JsonObject] = {}
    rest = []
    for block, at in _placed(content, place):
        if not isinstance(block, dict) or block.get("type") != "tool_result":
            rest.append(users_own(block, at))
        elif not isinstance(id := block.get("tool_use_id"), str) or id not in calls:
            raise InvalidRequest(f"{at} needs the id of a tool_use in the message before as its tool_use_id.")
        elif id in results:
            raise InvalidRequest(f"{at} is a second result for '{id}'. Remove one.")
        else:
            results[id] = result_block(block, at)
    return results, content if isinstance(content, str) else rest


def result_block(block: JsonObject, at: str) -> JsonObject:
    content, is_error = block.get("content"), block.get("is_error")
    if not isinstance(is_error, bool | None):
        raise InvalidRequest(f"{at} needs its is_error as true or false.")
    if not isinstance(content, str | list | None):
        raise InvalidRequest(f"{at} needs its content as a string or a list of content blocks.")
    if isinstance(content, list):
        content = [users_own(part, f"{at}, part {number},") for number, part in enumerate(content)]
        if any(part["type"] not in _IN_RESULTS for part in content):
            raise InvalidRequest(f"{at} may hold only blocks of these types: {', '.join(_IN_RESULTS)}.")
    return {
        "type": "tool_result",
        "tool_use_id": block["tool_use_id"],
        "content": EMPTY_RESULT if content is None or is_blank(content) else content,
        "is_error": bool(is_error),
    }


def users_own(block: Any, at: str) -> JsonObject:
    """Without nulls, and without a cache mark, which was placed for another conversation's last request."""
    if problem := user_block_problem(block):
        raise InvalidRequest(f"{at} {problem.removesuffix('. Send only the new turn')}.")
    unwanted = (PRIVATE, "cache_control")
    return {name: value for name, value in block.items() if value is not None and name not in unwanted}


def _placed(content: Content, place: str) -> Iterator[tuple[Any, str]]:
    return ((block, f"{place}.content: block {at}") for at, block in enumerate(blocks_of(content)))


def is_blank(content: Content) -> bool:
    return all(block["type"] == "text" and not block["text"].strip() for block in blocks_of(content))
