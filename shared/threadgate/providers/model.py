"""What the turn loop knows of a model."""

from collections.abc import AsyncGenerator, Callable
from typing import TypeAlias

from msgspec import Struct

from threadgate.domain.errors import UpstreamError
from threadgate.domain.events import ModelEvent
from threadgate.domain.messages import Prompt, Usage
from threadgate.providers.catalog.pricing import Listing

ModelStream: TypeAlias = AsyncGenerator[ModelEvent, None]
"""Anthropic's events, up to `message_stop`. A failure is an UpstreamError, never an `error` event."""

USAGE_SO_FAR = "threadgate.usage"
"""An event that only updates `usage`, so that a message which then breaks off is still paid for."""

MAX_TOKENS = 10**9
"""A count beyond this is no model's. It would empty a wallet, or not fit the store."""


class BilledError(UpstreamError):
    """A failure that came with the provider's counts, so it is paid for even if nothing was shown."""

    def __init__(self, error: UpstreamError, usage: Usage) -> None:
        super().__init__(error.message, error.status, error.retry_after)
        self.usage = usage


class Model(Struct, frozen=True):
    slug: str
    """`provider/name`."""
    stream: Callable[[Prompt], ModelStream]
    listing: Listing
    unlimited_reasoning: bool = False
    """`max_tokens` does not cover its reasoning, so only its context bounds that."""
    max_output: int = MAX_TOKENS
    """What `max_tokens` is lowered to."""
    signs_thinking: bool = False
    """It speaks the Messages API, so it takes back its thinking with no private field."""
    capabilities: tuple[str, ...] = ("function-calling",)
    """For a list of models."""
