"""A request to Anthropic's Messages API."""

from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import PRIVATE, THINKING
from threadgate.providers.catalog.target import Concession
from threadgate.providers.options import present
from threadgate.providers.shapes.outgoing.binding import before_this_turn, forget_thinking
from threadgate.providers.shapes.outgoing.caching import place_marks
from threadgate.providers.shapes.outgoing.conversation import Conversation

_AS_THEY_ARE = ("temperature", "top_p", "top_k", "metadata", "service_tier", "inference_geo")
_BINDING_BETA = "thinking-binding-controls-2026-08-01"


def body(conversation: Conversation) -> JsonObject:
    options = conversation.options
    marks = place_marks(conversation)
    thinking, output_config = _thinking(conversation), _output_config(conversation)
    if conversation.target.abilities.binds_thinking:
        thinking = _unbound(conversation, thinking)
    betas = [*options.get("betas", []), *([_BINDING_BETA] if "block_binding" in thinking else [])]
    # Always blocks, never a string, so that a message reads the same once its mark has moved on.
    messages = [
        {
            "role": message.role,
            "content": [{k: v for k, v in b.items() if k != PRIVATE} for b in message.blocks],
        }
        for message in conversation.messages
    ]
    verbatim = options.get("verbatim", {})
    return {
        **verbatim,
        **{name: options[name] for name in _AS_THEY_ARE if name in options},
        **marks,
        "model": conversation.target.name,
        "max_tokens": conversation.max_tokens,
        "stream": True,
        **present(
            anthropic_beta=list(dict.fromkeys(betas)),  # a host that wants a header makes one of it
            stop_sequences=_stops(conversation),
            thinking=thinking,
            output_config=output_config,
            tools=[*map(_tool, conversation.tools), *verbatim.get("tools", ())],
            tool_choice=conversation.tool_choice,
            system=conversation.system,
        ),
        "messages": messages,
    }


def _tool(tool: JsonObject) -> JsonObject:
    """Anthropic has the schemas of the tools that it defines, such as its text editor."""
    if "type" not in tool or "input_schema" not in tool:
        return tool
    return {name: value for name, value in tool.items() if name not in ("input_schema", "description")}


def _stops(conversation: Conversation) -> list[str]:
    stops = [stop for stop in conversation.stop_sequences if stop.strip()]
    if stops != conversation.stop_sequences:
        conversation.warn("stop_sequences", "takes none that is only white space, so those were left out")
    return stops


def _output_config(conversation: Conversation) -> JsonObject:
    thinking, output = conversation.fitted.thinking, conversation.fitted.output
    return present(
        **{
            **conversation.options.get("output_config", {}),
            "effort": thinking and thinking.effort,
            "format": output and output.schema and {"type": "json_schema", "schema": output.schema},
        }
    )


def _thinking(conversation: Conversation) -> JsonObject:
    abilities, thinking = conversation.target.abilities, conversation.fitted.thinking
    asked = conversation.options.get("thinking", {})
    more = {name: value for name, value in asked.items() if name not in ("type", "budget_tokens")}
    wanted_off = asked.get("type") in ("disabled", "between_tools")
    if thinking is None:
        return {}
    if not thinking.on:
        return {"type": abilities.thinking_off} if wanted_off else {}
    if thinking.budget is None:
        return {"type": "adaptive", **more} if asked and not wanted_off else {}
    if not _may_think(conversation):
        conversation.warn("thinking", "cannot begin to think with a budget inside a tool loop, so it did not")
        return {}
    return {"type": "enabled", "budget_tokens": thinking.budget, **more}


def _unbound(conversation: Conversation, thinking: JsonObject) -> JsonObject:
    """The window, the system prompt or the tools may have changed since the model thought."""
    replies = [message for message in conversation.messages if message.role == "assistant"]
    if "block_binding" in thinking or not any(b["type"] in THINKING for m in replies for b in m.blocks):
        return thinking
    if thinking.get("type", "adaptive") != "adaptive":
        forget_thinking(replies)
    elif conversation.target.abilities.drops_unbound and not conversation.concedes(Concession.NO_BETAS):
        return {"type": "adaptive", **thinking, "block_binding": {"prefix_mismatch_behavior": "drop_block"}}
    else:
        forget_thinking(before_this_turn(conversation.messages))
    return thinking


def _may_think(conversation: Conversation) -> bool:
    """Thinking with a budget is refused in a tool loop that began without it."""
    opening = None
    for message in conversation.messages:
        if message.role == "assistant":
            opening = opening or message.blocks[0]
        elif not message.of_type("tool_result"):
            opening = None
    return opening is None or opening["type"] in THINKING
