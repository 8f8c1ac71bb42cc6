"""/v1/messages"""

from msgspec.structs import replace
from starlette.responses import Response

from threadgate.api.dialects.common.answering import without_thread
from threadgate.api.dialects.common.history import Part, history_of
from threadgate.api.dialects.common.settings import named_user, no_thread, spec_of
from threadgate.api.dialects.messages.request import Prompt, comes_back
from threadgate.api.dialects.messages.telling import ERRORS, MessageTeller
from threadgate.api.endpoint import Caller, route
from threadgate.api.responses import Json
from threadgate.dispatch.context.window import size_of
from threadgate.dispatch.plan import TurnPlan
from threadgate.dispatch.request import Spec
from threadgate.domain import heavy
from threadgate.domain.agents import PREFIX
from threadgate.domain.errors import InvalidRequest
from threadgate.domain.messages import Thread


async def create_message(caller: Caller[Prompt]) -> Response:
    body = await caller.body()
    if body.max_tokens is None and not body.model.startswith(PREFIX):
        raise InvalidRequest("max_tokens: is required.")
    thread, spec, parts = await _read(caller, body)
    teller = MessageTeller(body.model, [tool["name"] for tool in spec.client_tools], stream=body.stream)
    return await without_thread(
        caller, body, thread, spec, parts, teller, ERRORS, stream=body.stream, kept=comes_back
    )


async def count_tokens(caller: Caller[Prompt]) -> Response:
    """An estimate, the same as that by which a thread is fitted to its model."""
    thread, spec, parts = await _read(caller, await caller.body())
    history = await history_of(caller, thread.end_user.id, parts, spec.client_tools, is_first=True)
    plan = await TurnPlan.make(caller.gateway.turn_services, spec, for_end_user=False)
    return Json({"input_tokens": await heavy.run(size_of, replace(plan.first_prompt, rows=history.rows))})


async def _read(caller: Caller, body: Prompt) -> tuple[Thread, Spec, list[Part]]:
    thread = no_thread(caller, named_user(caller, body.metadata.get("user_id")))
    asked = await heavy.run(body.asked, caller.request.headers.getlist("anthropic-beta"))
    spec = await spec_of(caller, thread, asked)
    model = await caller.gateway.models.find(spec.models[0])
    return thread, spec, await heavy.run(body.parts, model.slug if model.signs_thinking else None)


ROUTES = [
    route("dispatch", "POST", "/v1/messages", create_message, errors=ERRORS),
    route("dispatch", "POST", "/v1/messages/count_tokens", count_tokens, errors=ERRORS),
]
