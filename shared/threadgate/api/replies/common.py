"""What many replies share."""

from typing import Annotated, Any, Generic, Literal, NotRequired, TypeVar

from msgspec import structs
from pydantic import Field, GetPydanticSchema
from typing_extensions import TypedDict

T = TypeVar("T")

Time = Annotated[int, Field(description="Epoch milliseconds.")]


def hints_of(kind: type) -> dict[str, Any]:
    """A field that is None by default is then left out."""
    optional: Any = NotRequired
    return {
        each.name: optional[each.type] if each.default is None else each.type for each in structs.fields(kind)
    }


def fields_of(kind: type, **more: Any) -> GetPydanticSchema:
    """Describes JSON that `asdict` made by the class that it was made from."""
    typed_dict: Any = TypedDict
    described = typed_dict(kind.__name__, {**hints_of(kind), **more})
    described.__doc__ = kind.__doc__
    return GetPydanticSchema(lambda _, handler: handler(described))


class More(TypedDict):
    object: Literal["list"]
    has_more: bool
    next_cursor: str | None


class Listed(More, Generic[T]):
    data: list[T]


class Ok(TypedDict):
    ok: Literal[True]


class Deleted(Ok):
    id: str
    object: Literal["thread", "tool", "mcp_server"]
    deleted: Literal[True]


class Health(Ok):
    version: str


class Problem(TypedDict):
    type: str
    message: str


class Error(TypedDict):
    type: Literal["error"]
    error: Problem
