"""The one exception tree. Every message is safe to show to the caller and holds no secret."""

from enum import StrEnum


class ThreadgateError(Exception):
    def __init__(self, message: str) -> None:
        super().__init__(message)
        self.message = message


class InvalidRequest(ThreadgateError):
    """The message names the field and the fix."""


class Unauthenticated(ThreadgateError):
    pass


class OutOfBudget(ThreadgateError):
    pass


class RateLimited(ThreadgateError):
    def __init__(self, message: str, retry_after: float = 60) -> None:
        super().__init__(message)
        self.retry_after = retry_after


class Forbidden(ThreadgateError):
    pass


class NotFound(ThreadgateError):
    pass


class Conflict(ThreadgateError):
    pass


class Cancelled(Conflict):
    def __init__(self, message: str = "The turn was cancelled.") -> None:
        super().__init__(message)


class NotAgain(Conflict):
    def __init__(
        self,
        message: str = "Another attempt of this request has already called a tool, so this one was stopped. "
        "Check what took effect before you send it anew.",
    ) -> None:
        super().__init__(message)


class TooLarge(ThreadgateError):
    pass


class Unavailable(ThreadgateError):
    """Something that the gateway depends on is missing or down."""


class Busy(Unavailable):
    """The gateway has no memory to spare. Nothing was done, and the same request may soon succeed."""

    retry_after = 5

    def __init__(
        self, message: str = "The gateway is busy with other large requests. Send this one again shortly."
    ) -> None:
        super().__init__(message)


class InternalError(ThreadgateError):
    """Stands in for a bug, whose own message might hold anything."""

    def __init__(self, message: str = "The gateway failed unexpectedly. Its log has the details.") -> None:
        super().__init__(message)


class UpstreamError(ThreadgateError):
    """A model provider failed. `status` is the provider's, or None if the connection failed."""

    def __init__(self, message: str, status: int | None = None, retry_after: float | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.retry_after = retry_after

    @property
    def retryable(self) -> bool:
        return self.status is None or self.status == 429 or self.status >= 500


class PromptTooLong(UpstreamError):
    """The provider refused the request for its size, so less history may succeed."""

    def __init__(self, message: str) -> None:
        super().__init__(message, 400)


class ToolErrorCode(StrEnum):
    NOT_FOUND = "HTTP_TOOL_NOT_FOUND"
    INVALID_ARGS = "HTTP_TOOL_INVALID_ARGS"
    URL_BLOCKED = "HTTP_TOOL_URL_BLOCKED"
    RATE_LIMITED = "HTTP_TOOL_RATE_LIMITED"
    TIMEOUT = "HTTP_TOOL_TIMEOUT"
    CONNECTION_FAILED = "HTTP_TOOL_CONNECTION_FAILED"
    TOO_MANY_REDIRECTS = "HTTP_TOOL_TOO_MANY_REDIRECTS"
    CUSTOMER_ERROR = "HTTP_TOOL_CUSTOMER_ERROR"
    INVALID_RESPONSE_TYPE = "HTTP_TOOL_INVALID_RESPONSE_TYPE"
    POLICY_FAILED = "HTTP_TOOL_POLICY_FAILED"


class ToolError(ThreadgateError):
    """A tool call failed. `message` is for the operator and `llm_message` for the model.

    Only `message` may name hosts, addresses, settings or locked values.
    """

    def __init__(self, code: ToolErrorCode, message: str, llm_message: str | None = None) -> None:
        super().__init__(message)
        self.code = code
        self.llm_message = llm_message or message
