"""A tool call that comes from a caller, with no turn around it."""

from msgspec.structs import replace

from threadgate.dispatch.calls.batch import NOBODY_TO_ASK
from threadgate.domain.ids import new_id
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import Source
from threadgate.tools.calling.action import Context
from threadgate.tools.calling.approval import ApprovalNeeded
from threadgate.tools.toolbox import Result, Toolbox


async def call_directly(toolbox: Toolbox, name: str, arguments: JsonObject, context: Context) -> Result:
    try:
        return await toolbox.call(
            name, arguments, replace(context, tool_use_id=new_id("toolu"), untrusted=_unknown)
        )
    except ApprovalNeeded:
        return Result(error=NOBODY_TO_ASK)


async def _unknown() -> Source:
    """The caller's own model may have read anything."""
    return Source("history", 0)
