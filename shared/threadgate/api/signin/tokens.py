"""Checking a token. This module loads PyJWT, so it is imported with the first token."""

import time
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache

import jwt

from threadgate.api.signin.claims import refused, user_of
from threadgate.api.signin.key_sets import KeySet, KeySets
from threadgate.domain import jsonio
from threadgate.domain.identity import ApiKey
from threadgate.domain.jsonio import JsonObject
from threadgate.storage.records.access.issuers import Issuer

MAX_TOKEN_CHARS = 32 * 1024
ALGORITHMS = (*(f"{kind}{bits}" for kind in ("RS", "PS", "ES") for bits in (256, 384, 512)), "EdDSA")
_SKEW_SECONDS = 60
"""By which an issuer's clock may be ahead."""

_JWS = jwt.PyJWS(ALGORITHMS, {"verify_signature": True, "enforce_minimum_key_length": True})


async def key_for(token: str, issuers: Sequence[Issuer], key_sets: KeySets) -> ApiKey:
    """Raises Unauthenticated, saying which check failed. Nothing is fetched for a token that fails anyway."""
    header, claims = _read(token)
    issuer = _issuer_of(claims, issuers)
    _check_times(claims)
    kept = await key_sets.current(issuer)
    if not _is_signed(token, header, kept):
        await key_sets.look_again(issuer, kept)
        if not _is_signed(token, header, kept):
            raise refused(_why_unsigned(header, kept))
    end_user = user_of(claims, issuer, issuers)
    return ApiKey(issuer.id, issuer.name, "standard", end_user=end_user, agents=issuer.agents)


def _read(token: str) -> tuple[JsonObject, JsonObject]:
    if token.count(".") == 4:
        raise refused("it is encrypted, not signed. With Auth0, ask for the token with your API's audience")
    if len(token) > MAX_TOKEN_CHARS:
        raise refused(f"it is over {MAX_TOKEN_CHARS // 1024} KiB")
    try:
        parts = _JWS.decode_complete(token, options={"verify_signature": False})
        header, claims = parts["header"], jsonio.loads_untrusted(parts["payload"])
    except (jwt.PyJWTError, ValueError, RecursionError):
        claims = None
    if not isinstance(claims, dict):
        raise refused("it is malformed. Send it whole, with nothing around it")
    if header.get("alg") not in ALGORITHMS:
        raise refused("its algorithm (alg) is not an asymmetric one, such as RS256 or ES256")
    return header, claims


def _issuer_of(claims: JsonObject, issuers: Sequence[Issuer]) -> Issuer:
    said = claims.get("iss")
    if not (named := [issuer for issuer in issuers if issuer.issuer == said]):
        is_near = isinstance(said, str) and any(
            each.issuer.rstrip("/") == said.rstrip("/") for each in issuers
        )
        raise refused(
            "its issuer (iss) is not registered" + ", though one differs only by a final slash" * is_near
        )
    # Cognito's access tokens name the app in client_id, and Clerk's name its origin in azp.
    claim = next((name for name in ("aud", "client_id", "azp") if claims.get(name)), "aud")
    audiences = claims[claim] if isinstance(claims.get(claim), list) else [claims.get(claim)]
    for issuer in named:
        if any(audience in audiences for audience in issuer.audiences):
            return issuer
    problem = "is not one that the issuer is registered with" if claims.get(claim) else "is missing"
    raise refused(f"its audience ({claim}) {problem}")


def _check_times(claims: JsonObject) -> None:
    if "exp" not in claims:
        raise refused("it has no expiry (exp)")
    for name in ("exp", "nbf"):
        if type(claims.get(name, 0)) not in (int, float):
            raise refused(f"its {name} is not a number")
    if claims["exp"] <= time.time():
        raise refused("it has expired (exp). Get a new one")
    if claims.get("nbf", 0) > time.time() + _SKEW_SECONDS:
        raise refused("it is not valid yet (nbf)")


def _is_signed(token: str, header: JsonObject, kept: KeySet) -> bool:
    algorithm = header["alg"]
    for key in _candidates(header, kept):
        if key.get("alg", algorithm) == algorithm:
            with suppress(jwt.PyJWTError, ValueError, TypeError, LookupError):
                _JWS.decode_complete(token, _parsed(jsonio.dumps(key), algorithm), [algorithm])
                return True
    return False


def _candidates(header: JsonObject, kept: KeySet) -> list[JsonObject]:
    return [
        key for key in kept.usable if "kid" not in header or key.get("kid", header["kid"]) == header["kid"]
    ]


@lru_cache(maxsize=64)
def _parsed(key: str, algorithm: str) -> jwt.PyJWK:
    return jwt.PyJWK.from_json(key, algorithm)


def _why_unsigned(header: JsonObject, kept: KeySet) -> str:
    if _candidates(header, kept):
        return "its signature does not match the issuer's key, or that key is too weak"
    if kept.is_down:
        return "the issuer's key set cannot be fetched just now, so its signature cannot be checked"
    return "its signing key (kid) is not in the issuer's key set"
