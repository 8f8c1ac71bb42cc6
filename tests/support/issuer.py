"""A login service on loopback. Its tokens are put together here, with no JWT library."""

import json
import time
from base64 import urlsafe_b64encode
from functools import cache

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, padding, rsa
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature

from tests.support.client import Api
from tests.support.stub import Stub, json_answer

AUDIENCE = "my-app"


def encoded(data):
    data = data if isinstance(data, bytes) else json.dumps(data).encode()
    return urlsafe_b64encode(data).rstrip(b"=").decode()


def _number(value, size=None):
    return encoded(value.to_bytes(size or (value.bit_length() + 7) // 8))


@cache
def _private(algorithm, kid, bits):
    if algorithm == "RS256":
        return rsa.generate_private_key(65537, bits)
    return (
        ec.generate_private_key(ec.SECP256R1())
        if algorithm == "ES256"
        else ed25519.Ed25519PrivateKey.generate()
    )


class SigningKey:
    def __init__(self, kid="one", algorithm="ES256", bits=2048):
        self.kid, self.algorithm, self._key = kid, algorithm, _private(algorithm, kid, bits)

    def jwk(self):
        public, common = self._key.public_key(), {"kid": self.kid, "alg": self.algorithm, "use": "sig"}
        if self.algorithm == "EdDSA":
            return {**common, "kty": "OKP", "crv": "Ed25519", "x": encoded(public.public_bytes_raw())}
        numbers = public.public_numbers()
        if self.algorithm == "RS256":
            return {**common, "kty": "RSA", "n": _number(numbers.n), "e": _number(numbers.e)}
        return {
            **common,
            "kty": "EC",
            "crv": "P-256",
            "x": _number(numbers.x, 32),
            "y": _number(numbers.y, 32),
        }

    def sign(self, claims, **header):
        header = {"alg": self.algorithm, "kid": self.kid, "typ": "JWT", **header}
        text = ".".join(
            encoded({k: v for k, v in part.items() if v is not None}) for part in (header, claims)
        )
        if self.algorithm == "RS256":
            signature = self._key.sign(text.encode(), padding.PKCS1v15(), hashes.SHA256())
        elif self.algorithm == "ES256":
            pair = decode_dss_signature(self._key.sign(text.encode(), ec.ECDSA(hashes.SHA256())))
            signature = b"".join(half.to_bytes(32) for half in pair)
        else:
            signature = self._key.sign(text.encode())
        return f"{text}.{encoded(signature)}"


class Login(Stub):
    """It signs with the last of its `keys`, and publishes them all."""

    def __init__(self, path="", algorithm="ES256"):
        super().__init__(self._respond)
        self.issuer, self.keys, self.is_down = self.url + path, [SigningKey("one", algorithm)], False
        self.jwks_url = f"{self.issuer.rstrip('/')}/.well-known/jwks.json"

    def _respond(self, request):
        if self.is_down:
            return json_answer({}, 503)
        if self.url + request.path == self.jwks_url:
            return json_answer({"keys": [key.jwk() for key in self.keys]})
        if self.url + request.path == self.jwks_url.replace("jwks.json", "openid-configuration"):
            return json_answer({"issuer": self.issuer, "jwks_uri": self.jwks_url})
        return json_answer({}, 404)

    @property
    def fetches(self):
        return sum(request.path.endswith("jwks.json") for request in self.requests)

    def body(self, **fields):
        return {"name": "login", "issuer": self.issuer, "audience": AUDIENCE, "agents": ["support"], **fields}

    def register(self, api, **fields):
        return api.ok("POST", "/v1/issuers", self.body(**fields), 201)

    def claims(self, sub="alice", **claims):
        now = int(time.time())
        return {"iss": self.issuer, "aud": AUDIENCE, "sub": sub, "iat": now, "exp": now + 900, **claims}

    def token(self, sub="alice", **claims):
        return self.keys[-1].sign(self.claims(sub, **claims))

    def client(self, api, sub="alice", **claims):
        return Api(api.url, self.token(sub, **claims))
