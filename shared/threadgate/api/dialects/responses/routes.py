"""/v1/responses and /v1/conversations"""

from threadgate.api.dialects.responses import conversations, reading
from threadgate.api.dialects.responses.creating import create_response
from threadgate.api.dialects.responses.telling import ERRORS
from threadgate.api.endpoint import Handler, route

_TABLE: list[tuple[str, str, Handler]] = [
    ("POST", "/v1/responses", create_response),
    ("GET", "/v1/responses/{id}", reading.get_response),
    ("POST", "/v1/responses/{id}", reading.refuse_other_actions),
    ("DELETE", "/v1/responses/{id}", reading.delete_response),
    ("POST", "/v1/responses/{id}/cancel", reading.cancel_response),
    ("GET", "/v1/responses/{id}/input_items", reading.list_input_items),
    ("POST", "/v1/conversations", conversations.create_conversation),
    ("GET", "/v1/conversations/{id}", conversations.get_conversation),
    ("POST", "/v1/conversations/{id}", conversations.change_conversation),
    ("DELETE", "/v1/conversations/{id}", conversations.delete_conversation),
    ("GET", "/v1/conversations/{id}/items", conversations.list_items),
    ("POST", "/v1/conversations/{id}/items", conversations.add_items),
    ("GET", "/v1/conversations/{id}/items/{item}", conversations.get_item),
    ("DELETE", "/v1/conversations/{id}/items/{item}", conversations.delete_item),
]
ROUTES = [route("dispatch", *each, errors=ERRORS) for each in _TABLE]
