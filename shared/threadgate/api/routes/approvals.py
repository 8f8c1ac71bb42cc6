"""/v1/approvals: the operator's inbox. Each call is decided on its own thread."""

from typing import cast

from threadgate.api.endpoint import Caller, NoBody, route
from threadgate.api.replies import threads as replies
from threadgate.api.replies.common import Listed
from threadgate.api.requests.fields import PageQuery
from threadgate.api.responses import Json, list_response
from threadgate.storage.waiting import Waiting, list_waiting


async def list_all_approvals(caller: Caller[NoBody, PageQuery]) -> Json[Listed[replies.WaitingApproval]]:
    """List the calls that wait for approval on all threads, newest first."""
    query = caller.query()
    return list_response(await list_waiting(caller.store, query.limit, query.cursor), _show)


def _show(waiting: Waiting) -> replies.WaitingApproval:
    shown = {
        "thread_id": waiting.thread.id,
        "end_user_id": waiting.thread.end_user.id,
        "agent": waiting.agent and waiting.agent["name"],
        "approver": "anyone",
        "untrusted_source": None,
        **waiting.call,
        "created_at": waiting.since,
    }
    return cast(replies.WaitingApproval, shown)


ROUTES = [route("dispatch", "GET", "/v1/approvals", list_all_approvals, admin=True)]
