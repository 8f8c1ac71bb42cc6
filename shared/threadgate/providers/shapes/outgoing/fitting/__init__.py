"""A turn's options, brought within what one model takes. The shapes then only spell them."""

from msgspec import Struct
from msgspec.structs import replace

from threadgate.domain.messages import Prompt, blocks_of
from threadgate.providers.catalog.target import Concession, Target
from threadgate.providers.options import Thinking
from threadgate.providers.shapes.outgoing.fitting.changes import Changes
from threadgate.providers.shapes.outgoing.fitting.output import Output, fit_output
from threadgate.providers.shapes.outgoing.fitting.sampling import fit_sampling
from threadgate.providers.shapes.outgoing.fitting.thinking import fit_thinking
from threadgate.providers.shapes.outgoing.fitting.tools import fit_choice, fit_tools

_SERVICE_TIERS = ("auto", "standard_only")
_KNOWN_OUTPUT_CONFIG = ("effort", "format")


class Fitted(Struct, frozen=True):
    prompt: Prompt
    """Its `thinking` and `output_config` are still as they were asked for. Send the next two instead."""
    thinking: Thinking | None
    """None leaves it to the model."""
    output: Output | None
    warnings: list[str]


def fit(prompt: Prompt, target: Target) -> Fitted:
    """Raises InvalidRequest for a demand that the model cannot meet, and that must not be dropped."""
    changes = Changes(prompt, target)
    _fit_geography(changes)
    _fit_length(changes)
    fit_tools(changes)
    output = fit_output(changes)
    _fit_system(changes)
    thinking = fit_thinking(changes)
    fit_choice(changes, thinking)
    fit_sampling(changes, thinking)
    _fit_anthropics_own(changes)
    for name in changes.options.pop("unknown", []):
        changes.warn(name, "was not sent it, because a turn has no such field")
    return Fitted(replace(changes.prompt, options=changes.options), thinking, output, changes.warnings)


def _fit_geography(changes: Changes) -> None:
    if changes.abilities.inference_geo:
        return
    if changes.options.pop("inference_geo", "global") != "global":
        raise changes.refusal(
            "inference_geo",
            "cannot be held to a region. Use Claude 4.6 or later on anthropic, or leave inference_geo out "
            "and choose the region in the provider's settings",
        )


def _fit_length(changes: Changes) -> None:
    abilities, asked = changes.abilities, changes.prompt.max_tokens
    most = abilities.max_output
    if changes.has_beta("output-"):
        most = max(most, asked)
    tokens = changes.nearest("max_tokens", asked, abilities.min_output, most)
    changes.prompt = replace(changes.prompt, max_tokens=tokens)


def _fit_system(changes: Changes) -> None:
    prompt = changes.prompt
    if prompt.system and (not changes.abilities.system or Concession.NO_SYSTEM in changes.target.concessions):
        changes.warn("system", "takes no system prompt, so it was put before the first message")
        first = replace(prompt.rows[0], content=[*blocks_of(prompt.system), *prompt.rows[0].blocks])
        changes.prompt = replace(prompt, system=None, rows=[first, *prompt.rows[1:]])


def _fit_anthropics_own(changes: Changes) -> None:
    target = changes.target
    if target.provider.name != "anthropic" or changes.options.get("service_tier") not in _SERVICE_TIERS:
        changes.drop("service_tier")
    if target.shape != "messages" or target.provider.name == "bedrock":
        changes.drop("metadata")
    elif metadata := changes.options.get("metadata"):
        user_id = metadata.get("user_id")
        changes.options["metadata"] = {"user_id": user_id} if isinstance(user_id, str) else {}
        if changes.options["metadata"] != metadata:
            changes.warn("metadata", "takes only a user_id that is text, so the rest was left out")
    if not changes.abilities.cache_marks:
        changes.drop("cache_control")
    if target.shape != "messages" or Concession.NO_BETAS in target.concessions:
        changes.drop("betas")
    if target.shape != "messages":
        for name in [*changes.options.get("verbatim", ())][:16]:
            changes.warn(name[:64], "does not take it, so it was left out")
        for tool in (tool for tool in changes.prompt.tools if "type" in tool):
            raise changes.refusal(
                "tools", f"does not know Anthropic's tool '{tool['name']}'. Give its input_schema"
            )
        for name in sorted(changes.options.get("output_config", {}).keys() - _KNOWN_OUTPUT_CONFIG)[:16]:
            changes.warn(f"output_config.{name[:64]}", "does not take it, so it was left out")
