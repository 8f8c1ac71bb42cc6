"""An MCP server's config, as it is registered or as the catalog has it."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, get_args

from msgspec.structs import replace

from threadgate.domain.errors import InvalidRequest
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.tools import Approver, Gate, RateScope, Tool
from threadgate.templating.redaction import Redactor, looks_random
from threadgate.tools.auth.connections.methods import KeyField, OAuthSettings, checked_url, own_header
from threadgate.tools.config.common import SHORT_SECRET, Limits, check_limits, header_value, locks_of
from threadgate.tools.config.fields import Fields
from threadgate.tools.config.inline_credentials import in_url
from threadgate.tools.config.stringified import json_field

_LIMITS = {"timeout_ms": (60_000, 300_000), "response_max_bytes": (64 * 1024, 1024 * 1024)}


class ServerConfig:
    def __init__(self, config: JsonObject, where: str = "") -> None:
        self._fields = fields = Fields(config, where)
        self.url = checked_url(fields, "server_url")
        self.vendor = fields.text("vendor", "")
        self.description = fields.text("description", "")
        self.catalog_slug = fields.text("catalog_slug", "")
        self._headers = _headers(fields)
        self.key_fields = [KeyField.parse(each) for each in fields.objects("fields")]
        oauth = fields.get("oauth")
        self._oauth = None
        if oauth is not None and oauth is not False:
            settings = fields.child({} if oauth is True else oauth, fields.place("oauth"))
            self._oauth = OAuthSettings.parse(settings)
        self._keys = fields.mapping("config")
        self._gated = _gated(fields)
        self._trusted = _flag_or_names(fields, "trusted_output", "")
        self._approver = fields.choice("approver", get_args(Approver), "anyone")
        self._rate_scope = fields.choice("rate_limit_scope", get_args(RateScope), "tool")
        self.limits = Limits(config, _LIMITS, fields.place(""))
        for name in (*_LIMITS, "lock_input_fields"):
            fields.get(name)
        try:
            self.locks = replace(locks_of(config), shared=True)
        except InvalidRequest as error:
            raise InvalidRequest(fields.place(error.message.removeprefix("config."))) from None
        rate = fields.number("rate_limit_per_minute", 1, 10**9)
        self._per_minute = None if rate is None else int(rate)
        self.secrets = [
            *secret_values(self._headers),
            *(key for key in self._keys.values() if isinstance(key, str)),
            *([self._oauth.client_secret] if self._oauth and self._oauth.client_secret else []),
            *(value for _, value in in_url(self.url)),
            # Some hosts give each customer a URL with the key in its path.
            *(part for part in re.split("[/?&=]", self.url)[3:] if len(part) >= 24 and looks_random(part)),
        ]

    @property
    def oauth(self) -> OAuthSettings | None:
        """None too while the vendor needs a client that the operator has not supplied."""
        usable = self._oauth and (self._oauth.client_id or self._oauth.dynamic_registration)
        return self._oauth if usable else None

    @property
    def lacks_client(self) -> bool:
        return self._oauth is not None and self.oauth is None

    @property
    def connectable(self) -> bool:
        return bool(self.key_fields) or not self.lacks_client

    def headers(self, keys: Mapping[str, str]) -> dict[str, str]:
        given = {
            each.header.lower(): each.prefix + keys[each.name]
            for each in self.key_fields
            if keys.get(each.name)
        }
        return {**self._headers, **given}

    def tenant_headers(self) -> dict[str, str]:
        """Raises InvalidRequest if the config has no credential where one is needed."""
        given, keys = Fields(self._keys, "config"), {}
        for each in self.key_fields:
            try:
                text = given.text(each.name, "")
                keys[each.name] = each.cleaned(text) if text or not self._headers else ""
            except ValueError as error:
                hint = f"It is the {each.label}; with auth_mode per_user, each user gives theirs."
                raise given.invalid(each.name, f"{error}. {hint}") from None
        for unused in given.unused():
            raise InvalidRequest(f"{unused} Put other headers in auth_headers.")
        if self._oauth and not self.key_fields and not self._headers:
            raise InvalidRequest("auth_mode: this server signs users in with OAuth, so set it to per_user.")
        return self.headers(keys)

    @property
    def gated_names(self) -> list[str]:
        return [*self._gated] if isinstance(self._gated, list | dict) else []

    @property
    def trusted_names(self) -> list[str]:
        return self._trusted if isinstance(self._trusted, list) else []

    def applied_to(self, server: Tool) -> Tool:
        """With the settings that all of its tools share. Raises InvalidRequest."""
        server = replace(
            server,
            description=self.description,
            rate_limit_per_minute=self._per_minute,
            rate_limit_scope=self._rate_scope,
            approver=self._approver,
        )
        check_limits(server)
        return server

    def public(self) -> JsonObject:
        kept = ("catalog_slug", "lock_input_fields", "requires_approval", "fields")
        oauth = self._oauth and {
            name: getattr(self._oauth, name) or None
            for name in ("client_id", "scope", "authorization_url", "token_url")
        }
        return {
            "server_url": Redactor(self.secrets).text(self.url),
            "vendor": self.vendor or None,
            **{name: self._fields.raw.get(name) for name in kept},
            "requires_approval": self._gated,
            # Only if it is set, since a waiting approval holds to a hash of all this.
            **({"trusted_output": self._trusted} if self._trusted else {}),
            "oauth": oauth,
            "has_auth_headers": bool(self._headers or self._keys),
            **self.limits,
        }

    def unused(self) -> Iterator[str]:
        return self._fields.unused()


def secret_values(headers: Mapping[str, str]) -> list[str]:
    """Not a switch such as `X-Readonly: true`, whose value must not vanish from every reply."""
    return [
        value
        for name, value in headers.items()
        if len(value) >= SHORT_SECRET or re.search("auth|key|token|secret", name)
    ]


def _gated(fields: Fields) -> Gate | list[str] | dict[str, Gate]:
    value = fields.get("requires_approval")
    if value == "after_untrusted":
        return "after_untrusted"
    if isinstance(value, dict) and all(gate is True or gate == "after_untrusted" for gate in value.values()):
        return {name.strip(): gate for name, gate in value.items()}
    others = ' Or "after_untrusted", or a map from names to that or true.'
    return _flag_or_names(fields, "requires_approval", others)


def _flag_or_names(fields: Fields, field: str, others: str) -> bool | list[str]:
    value = fields.get(field)
    if isinstance(value, list) and all(isinstance(name, str) for name in value):
        return [name.strip() for name in value]
    if value is not None and not isinstance(value, bool):
        raise fields.invalid(field, f"must be true, false, or a list of the server's tool names.{others}")
    return bool(value)


def _headers(fields: Fields) -> dict[str, str]:
    given: Any = fields.get("auth_headers")
    if isinstance(given, str):  # as http-call's headers are written
        try:
            given = json_field({"headers": given}, "headers")
        except InvalidRequest:
            raise fields.invalid(
                "auth_headers", 'must be an object, such as {"Authorization": "Bearer KEY"}.'
            ) from None
    headers = Fields({} if given is None else given, fields.place("auth_headers"))
    return {
        own_header(Fields({name[:64]: name}, headers.where), name[:64]).lower(): header_value(headers, name)
        for name in headers.raw
    }
