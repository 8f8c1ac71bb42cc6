"""/v1/chat/completions"""

from starlette.responses import Response

from threadgate.api.dialects.chat.request import Completion
from threadgate.api.dialects.chat.telling import ERRORS, CompletionTeller
from threadgate.api.dialects.common.answering import without_thread
from threadgate.api.dialects.common.settings import named_user, no_thread, spec_of
from threadgate.api.endpoint import Caller, route
from threadgate.domain import heavy


async def create_completion(caller: Caller[Completion]) -> Response:
    body = await caller.body()
    thread = no_thread(caller, named_user(caller, body.user, body.safety_identifier))
    spec = await spec_of(caller, thread, await heavy.run(body.asked))
    names = [tool["name"] for tool in spec.client_tools]
    with_usage = body.stream_options is not None and body.stream_options.include_usage
    teller = CompletionTeller(caller.request_id, body.model, names, with_usage=with_usage)
    parts = await heavy.run(body.parts)
    return await without_thread(caller, body, thread, spec, parts, teller, ERRORS, stream=body.stream)


ROUTES = [route("dispatch", "POST", "/v1/chat/completions", create_completion, errors=ERRORS)]
