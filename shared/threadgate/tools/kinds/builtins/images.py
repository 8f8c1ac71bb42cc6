"""Image generation, through OpenAI. The model gets a link, never the bytes."""

import asyncio
from base64 import b64decode

from threadgate.domain.errors import ToolError, ToolErrorCode, Unavailable
from threadgate.domain.jsonio import JsonObject
from threadgate.tools.calling.action import Call
from threadgate.tools.kinds.builtins.builtin import Builtin
from threadgate.tools.kinds.builtins.exchange import Exchange, bearer, request
from threadgate.tools.kinds.builtins.schemas import choice, record, secret, shaped, text, whole

_DAY = 86400

_GENERATE = Exchange(
    "OpenAI",
    request(
        "POST",
        "/images/generations",
        bearer("openai_api_key"),
        body={
            "model": "{{workload.model}}",
            "prompt": "{{args.prompt}}",
            "n": 1,
            "size": "{{args.size}}",
            "quality": "{{workload.quality}}",
            "output_format": "{{workload.output_format}}",
        },
    ),
    result={"image": "data.0.b64_json"},
    reasons=["error.code", "error.message"],
    timeout=180,
    max_bytes=24 * 2**20,
)


async def _generate(call: Call, settings: JsonObject) -> JsonObject:
    encoded = (await _GENERATE(call, settings))["image"]
    try:
        image = await asyncio.to_thread(b64decode, encoded)
        file = await call.services.store.files.put(
            image, settings["link_ttl_seconds"], call.context.end_user.id
        )
    except (ValueError, TypeError):
        raise ToolError(
            ToolErrorCode.INVALID_RESPONSE_TYPE,
            "The request was carried out, but OpenAI sent no PNG, JPEG or WebP image.",
        ) from None
    except Unavailable as error:
        lost = "The image was made, but could not be stored."
        raise ToolError(ToolErrorCode.CONNECTION_FAILED, f"{lost} {error.message}", lost) from None
    return {
        "url": f"{call.context.base_url}/v1/files/{file.id}",
        "content_type": file.content_type,
        "expires_at": file.expires * 1000,
    }


IMAGE_GENERATION = Builtin(
    slug="image-generation",
    display_name="Generate image",
    description="Generate an image from a description. Returns a link to it, which you can give to the user.",
    provider_brand="OpenAI",
    input_schema=record(
        "prompt",
        prompt=text("What the image shows, and in what style.", 32_000),
        size=choice("Width by height, in pixels.", "1024x1024", "1536x1024", "1024x1536"),
    ),
    settings=record(
        "openai_api_key",
        openai_api_key=secret("An OpenAI API key."),
        model=text("The image model.", default="gpt-image-2.6-flare"),
        quality=shaped("A level that the model has, such as low, medium or high.", "[a-z]+"),
        output_format=choice("The image's format.", "png", "jpeg", "webp"),
        link_ttl_seconds=whole("How long the image and its link last.", 1, 365 * _DAY, default=7 * _DAY),
    ),
    base_url="https://api.openai.com/v1",
    perform=_generate,
)
