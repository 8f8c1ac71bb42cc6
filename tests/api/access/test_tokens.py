"""Sign-in tokens, from an issuer on loopback."""

import hashlib
import hmac
import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from tests.support.client import Api, call_line, error_of
from tests.support.docs import blocks
from tests.support.issuer import Login, SigningKey, encoded
from tests.support.stub import Answer, json_answer
from tests.support.threads.editing import shown
from tests.support.tools.kinds import paths

UUID = "7d1f6c52-3b1e-4c0a-9d55-0c2f4e8a1b77"
# For each recipe in the manual: the end of its issuer's URL, its algorithm, its claims, and the role in them.
SHAPES = {
    "cognito access": (
        *("cognito", "/eu-west-1_AbC123", "RS256", ["gold"]),
        {"sub": UUID, "aud": None, "client_id": "YOUR_APP_CLIENT_ID", "token_use": "access"}
        | {"cognito:groups": ["gold"], "scope": "aws.cognito.signin.user.admin", "username": "alice"},
    ),
    "cognito id": (
        *("cognito", "/eu-west-1_AbC123", "RS256", ["gold"]),
        {"sub": UUID, "aud": "YOUR_APP_CLIENT_ID", "token_use": "id", "cognito:groups": ["gold"]}
        | {"cognito:username": "alice", "email_verified": True, "email": "alice@example.com"},
    ),
    "clerk": (
        *("clerk", "", "RS256", "admin"),
        {"sub": "user_2abC", "aud": None, "azp": "https://app.example.com", "v": 2, "sts": "active"}
        | {"sid": "sess_2xyZ", "fva": [7, -1], "nbf": 1, "o": {"id": "org_1", "rol": "admin", "slg": "acme"}},
    ),
    "auth0": (
        *("auth0", "/", "RS256", ["gold"]),
        {
            "sub": "auth0|65f1c0de",
            "aud": ["https://api.example.com", "https://YOUR_TENANT.auth0.com/userinfo"],
        }
        | {"azp": "client", "scope": "openid", "https://example.com/roles": ["gold"]},
    ),
    "supabase": (
        *("supabase", "/auth/v1", "ES256", "pro"),
        {"sub": UUID, "aud": "authenticated", "role": "authenticated", "aal": "aal1", "is_anonymous": False}
        | {"app_metadata": {"provider": "email", "plan": "pro"}, "user_metadata": {"plan": "made-up"}},
    ),
}


@pytest.fixture
def let_pass(monkeypatch):
    def let_pass(seconds):
        real = time.time
        monkeypatch.setattr(time, "time", lambda: real() + seconds)

    return let_pass


def refusal(api, token):
    return error_of(Api(api.url, token).get("/v1/threads"), 401)


def works(api, token):
    return Api(api.url, token).get("/v1/threads").status_code == 200


@pytest.mark.parametrize("shape", SHAPES)
def test_each_recipe_works_through_a_rotation_and_an_outage(
    api, start_gateway, endpoint, orders, let_pass, shape
):
    name, path, algorithm, role, claims = SHAPES[shape]
    [recipe] = [body for body in map(json.loads, blocks("docs/sign-in.md", "json")) if body["name"] == name]
    assert recipe["issuer"].endswith("/") == path.endswith("/")
    api.agent(tools=["orders"])
    with closing(Login(path, algorithm)) as login:
        own = {"issuer": login.issuer, **({"jwks_url": login.jwks_url} if "jwks_url" in recipe else {})}
        assert api.ok("POST", "/v1/issuers", recipe | own, 201)["warnings"] == []
        user = Api(api.url, "")
        user.headers["authorization"] = f"Bearer {login.token(**claims)}"
        user.asked(thread := user.thread(), call_line("orders", customer_id="bob"))
        assert paths(endpoint)[0].startswith(f"/orders/{claims['sub'].replace('|', '%7C')}?")
        assert role in shown(api, thread)["metadata"].values() and login.fetches == 1

        old = login.keys[0]
        login.keys.append(SigningKey("two", algorithm))
        assert works(api, login.token(**claims)) and works(api, old.sign(login.claims(**claims)))
        del login.keys[0]
        let_pass(601)
        assert "not in the issuer's key set" in refusal(api, old.sign(login.claims(**claims)))

        login.is_down = True
        let_pass(23 * 3600)
        for instance in (api, start_gateway()):
            assert works(instance, login.token(**claims))
        let_pass(3600)
        assert "cannot be fetched" in refusal(api, login.token(**claims))
        login.is_down = False
        let_pass(6)
        assert works(api, login.token(**claims))


def test_each_failure_says_which_check_it_was(api, login):
    login.register(api)
    key, good, now = login.keys[0], login.token(), time.time()
    head, _, signature = good.split(".")
    shared = f"{encoded({'alg': 'HS256', 'kid': 'one'})}.{encoded(login.claims())}"
    mac = hmac.digest(json.dumps(key.jwk()).encode(), shared.encode(), hashlib.sha256)
    stranger = SigningKey("stranger")
    cases = [
        ("malformed", "a.b.c"),
        ("malformed", f'"{good}"'),
        ("malformed", f"{head}.{encoded(b'[1]')}.{signature}"),
        ("malformed", key.sign(login.claims(), crit=["unheard-of"])),
        ("malformed", key.sign(login.claims(), kid=["one"])),
        ("encrypted", f"{head}..a.b.c"),
        ("(alg)", f"{encoded({'alg': 'none'})}.{encoded(login.claims())}."),
        ("(alg)", f"{shared}.{encoded(mac)}"),
        ("(alg)", key.sign(login.claims(), alg=["ES256"])),
        ("signature", f"{head}.{encoded(login.claims('bob'))}.{signature}"),
        ("signature", stranger.sign(login.claims(), kid="one", jwk=stranger.jwk())),
        ("signature", SigningKey("one", "RS256").sign(login.claims())),
        ("(kid)", stranger.sign(login.claims(), jku=login.jwks_url)),
        ("(iss)", login.token(iss="https://other.example")),
        ("(iss)", login.token(iss=[login.issuer])),
        ("final slash", login.token(iss=login.issuer + "/")),
        ("(aud) is not one", login.token(aud="other", azp="my-app", client_id="my-app")),
        ("(aud) is not one", login.token(aud={"my-app": 1})),
        ("(aud) is missing", login.token(aud=None)),
        ("(client_id)", login.token(aud=None, client_id="other")),
        ("(azp)", login.token(aud=None, azp="https://evil.example")),
        ("expired", login.token(exp=now - 1)),
        ("no expiry", login.token(exp=None)),
        ("exp is not a number", login.token(exp="9999999999")),
        ("(nbf)", login.token(nbf=now + 3600)),
        ("(sub)", login.token(None)),
        ("(sub)", login.token(" ")),
        ("(sub)", login.token(["alice"])),
        ("256 characters", login.token("x" * 257)),
        ("(token_use)", login.token(token_use="refresh")),
        ("(sts)", login.token(sts="pending")),
        ("anonymous", login.token(is_anonymous=True)),
        ("32 KiB", login.token(padding="x" * 30_000)),
    ]
    for said, token in cases:
        assert said in refusal(api, token), said
    assert all(
        works(api, token) for token in (good, login.token(42), login.token(nbf=now + 20, iat=now + 20))
    )


def test_keys_that_must_not_be_used_are_not(api, login):
    weak, good, unnamed = SigningKey("weak", "RS256", 1024), SigningKey("ed", "EdDSA"), SigningKey("unnamed")
    enc, leaked = SigningKey("enc"), SigningKey("leaked")
    published = [
        7,
        {"kty": "EC"},
        {"kty": "RSA", "n": 1, "e": []},
        {"kty": "oct", "k": "c2VjcmV0"},
        weak.jwk(),
    ]
    published += [enc.jwk() | {"use": "enc"}, leaked.jwk() | {"d": "AA"}, good.jwk(), unnamed.jwk()]
    login.default = json_answer({"keys": published})
    login.register(api, jwks_url=login.jwks_url)
    assert [works(api, key.sign(login.claims())) for key in (weak, enc, leaked, good)] == [False] * 3 + [True]
    assert works(api, unnamed.sign(login.claims(), kid=None))


def test_unknown_keys_cannot_flood_the_issuer_and_a_new_one_is_fetched_once(api, login, monkeypatch):
    login.register(api)
    now = time.time()
    monkeypatch.setattr(time, "time", lambda: now)
    for number in range(20):
        refusal(api, login.keys[0].sign(login.claims(), kid=str(number)))
    assert login.fetches == 2
    now += 6
    login.keys.append(SigningKey("two"))
    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(lambda _: works(api, login.token()), range(8)))
    assert login.fetches == 3


@pytest.mark.both_stores
def test_an_issuer_reads_back_and_a_change_holds_at_once_on_every_instance(api, start_gateway, login):
    api.agent()
    other, made = start_gateway(), login.register(api)
    assert made == {
        "id": made["id"],
        "object": "issuer",
        **login.body(),
        "jwks_url": None,
        "user_claim": "sub",
        "user_prefix": "",
        "metadata_claims": {},
        "allow_anonymous": False,
        "warnings": [],
        "created_at": made["created_at"],
        "updated_at": made["updated_at"],
    }
    assert api.ok("GET", f"/v1/issuers/{made['id']}") == api.ok("GET", "/v1/issuers")["data"][0]
    user = login.client(other)
    user.asked(thread := user.thread())
    assert (
        api.ok("PUT", "/v1/issuers/login", made | {"agents": [], "allow_anonymous": True})["warnings"] == []
    )
    error_of(user.ask(thread), 403)
    assert works(other, login.token(is_anonymous=True))
    [by_key] = api.ok("GET", "/v1/usage")["by_key"]
    assert (by_key["key_id"], by_key["key_name"]) == (made["id"], "login")
    api.ok("DELETE", "/v1/issuers/login")
    assert "not registered" in refusal(other, login.token()) and len(api.rows(thread)) == 2
    error_of(api.get("/v1/issuers/login"), 404)


def test_two_issuers_never_give_one_user_id(api, login):
    with closing(Login()) as partner:
        login.register(api)
        assert "user_prefix" in error_of(api.post("/v1/issuers", json=partner.body(name="partner")), 409)
        partner.register(api, name="partner", user_prefix="p:")
        for prefix in ("p", "p:", "p:x"):
            third = partner.body(name="third", audience="third", user_prefix=prefix)
            assert "user_prefix" in error_of(api.post("/v1/issuers", json=third), 409)
        assert "audience" in error_of(
            api.post("/v1/issuers", json=partner.body(name="b", user_prefix="q:")), 409
        )
        theirs = partner.client(api).thread()
        assert shown(api, theirs)["end_user_id"] == "p:alice"
        error_of(login.client(api).get(f"/v1/threads/{theirs}"), 404)
        assert "another issuer's" in refusal(api, login.token("p:alice"))


@pytest.mark.both_stores
def test_nor_do_two_that_are_registered_at_once(api, login):
    bodies = [login.body(name=name, audience=name) for name in "abcd"]
    with ThreadPoolExecutor(4) as pool:
        statuses = pool.map(lambda body: api.post("/v1/issuers", json=body).status_code, bodies)
    assert sorted(statuses) == [201, 409, 409, 409]


def test_claims_become_metadata_unless_the_token_calls_them_unverified(api, login):
    claims = {"email": "email", "plan": ["app", "plans", "0"], "roles": "https://a.example/roles"}
    login.register(api, user_claim=["app", "id"], metadata_claims=claims)
    said = {"email": "a@b.example", "app": {"id": 7, "plans": ["pro"]}, "https://a.example/roles": ["x"]}
    for verified, email in [(True, {"email": "a@b.example"}), (False, {}), ("false", {})]:
        thread = shown(api, login.client(api, **said, email_verified=verified).thread())
        assert (thread["end_user_id"], thread["metadata"]) == ("7", {"plan": "pro", "roles": ["x"], **email})


def test_registration_refuses_or_warns_of_what_will_not_work(api, login):
    api.agent()
    for fields, said in [
        ({"issuer": login.issuer + "/"}, f"calls it '{login.issuer}'"),
        ({"issuer": "http://login.example"}, "https://"),
        ({"issuer": "login.example"}, "issuer:"),
        ({"jwks_url": "https://10.1.2.3/keys"}, "THREADGATE_ALLOW_HOSTS"),
        ({"audience": None}, "audience: is required"),
        ({"audience": []}, "audience: must be a string"),
        ({"agents": None}, "agents: is required"),
        ({"jwks_uri": login.jwks_url}, "Did you mean jwks_url?"),
        ({"prefix": "a:"}, "Did you mean user_prefix?"),
    ]:
        assert said in error_of(api.post("/v1/issuers", json=login.body(**fields)), 400)
    login.register(api)
    for fields, answer, said in [
        ({"metadata_claims": {"plan": ["user_metadata", "plan"]}}, None, "can usually edit"),
        ({"metadata_claims": {"plan": "custom:plan"}}, None, "can usually edit"),
        ({"metadata_claims": {"org": "o.id"}}, None, '["o", "id"]'),
        ({"jwks_url": login.jwks_url}, json_answer({"keys": []}), "shared secret"),
        ({}, Answer(b"<html>"), "JSON object"),
        ({}, json_answer({"jwks_uri": "https://10.1.2.3/keys"}), "THREADGATE_ALLOW_HOSTS"),
        ({}, json_answer({}, 302, location=login.jwks_url), "answered 302"),
        ({"user_prefix": "new:"}, None, "earlier threads"),
    ]:
        login.queue(*filter(None, [answer]))
        [warning] = api.ok("PUT", "/v1/issuers/login", login.body(**fields))["warnings"]
        assert said in warning


def test_the_jwt_library_is_loaded_only_for_a_token():
    check = "import sys, threadgate.api.apps as apps; apps.routes_of(); sys.exit('jwt' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0


def test_a_prefix_that_the_ids_of_an_issuer_without_one_could_begin_with_is_refused(api, login):
    login.register(api)
    second = login.body(name="two", audience="other", user_prefix="user_")
    assert api.post("/v1/issuers", json=second).status_code == 409
