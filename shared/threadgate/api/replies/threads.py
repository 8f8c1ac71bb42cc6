"""Threads, their rows and their turns."""

from typing import Annotated, Literal, NotRequired

from typing_extensions import TypedDict

from threadgate.api.replies.common import More, Ok, Time, fields_of
from threadgate.domain.events import ApprovalRequired
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import Content, Source, Usage
from threadgate.domain.tools import Approver

Waiting = list[Annotated[JsonObject, fields_of(ApprovalRequired)]]


class Parent(TypedDict):
    thread_id: str
    seq: int


class Thread(TypedDict):
    id: str
    object: Literal["thread"]
    end_user_id: str | None
    metadata: JsonObject
    title: str | None
    preview: str | None
    parent: Parent | None
    untrusted_since_seq: int | None
    status: NotRequired[Literal["idle", "running", "waiting"]]
    created_at: Time
    last_active_at: Time


class Row(TypedDict):
    seq: int
    role: Literal["user", "assistant"]
    content: Content
    request_id: str | None
    created_at: Time
    incomplete: NotRequired[Literal[True]]
    truncated: NotRequired[Literal[True]]
    superseded: NotRequired[Literal[True]]
    replace_from_seq: NotRequired[int]
    agent: NotRequired[str]
    agent_version: NotRequired[int]


class RowList(TypedDict):
    object: Literal["list"]
    data: list[Row]
    has_more: bool
    next_after_seq: int | None
    next_before_seq: int | None


class TurnTotals(TypedDict):
    thread_id: str
    seq: int
    cost_micros: int
    iterations: int
    usage: Annotated[JsonObject, fields_of(Usage, server_tool_use=NotRequired[dict[str, int]])]
    hit_max_iterations: bool
    incomplete: bool
    cancelled: bool
    pending_approvals: Waiting
    pending_tool_calls: Waiting
    warnings: list[str]


class ThreadContext(TypedDict):
    object: Literal["thread.context"]
    thread_id: str
    summary: str | None
    through_seq: int
    model: str | None
    created_at: int | None


class ApprovalList(TypedDict):
    object: Literal["list"]
    data: Waiting


class WaitingApproval(TypedDict):
    thread_id: str
    end_user_id: str | None
    agent: str | None
    tool_use_id: str
    name: str
    input: JsonObject
    approver: Approver
    untrusted_source: Annotated[JsonObject, fields_of(Source)] | None
    created_at: Time


class PendingCallList(TypedDict):
    object: Literal["list"]
    data: Waiting


class Cancellation(Ok):
    cancelled: bool


class Hit(TypedDict):
    thread_id: str
    seq: int
    role: str
    score: float
    snippet: str
    created_at: Time


class HitList(TypedDict):
    object: Literal["list"]
    query: str
    mode: Literal["semantic", "keyword"]
    data: list[Hit]


class Model(TypedDict):
    id: str
    object: Literal["model"]
    provider: str
    alias_of: str | None
    context_tokens: int | None
    priced: bool
    description: NotRequired[str]
    type: Literal["model"]
    display_name: str
    owned_by: str
    created: int
    created_at: str
    lifecycle: Literal["active"]


class ModelList(More):
    data: list[Model]
    first_id: str | None
    last_id: str | None


class CatalogProvider(TypedDict):
    slug: str
    display_name: str


class CatalogHost(TypedDict):
    provider: str
    input_per_mtok_usd: float | None
    output_per_mtok_usd: float | None


class CatalogModel(TypedDict):
    slug: str
    display_name: str
    author: str
    description: str
    task: Literal["text-generation"]
    capabilities: list[str]
    context_window: int | None
    default_max_tokens: int
    hosts: list[CatalogHost]


class Catalog(TypedDict):
    providers: list[CatalogProvider]
    models: list[CatalogModel]
    markup_multiplier: int
    generated_at: str


class DeletedCount(TypedDict):
    deleted: int
