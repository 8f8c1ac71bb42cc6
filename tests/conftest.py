import gc
from contextlib import ExitStack, closing

import pytest
from hypothesis import HealthCheck, settings

from tests import ROOT
from tests.support.aws.ministack import running_ministack
from tests.support.issuer import Login
from tests.support.providers import claude
from tests.support.running import BASE_ENV, Loop, Served, in_thread
from tests.support.stub import Stub, json_answer
from threadgate.dispatch.model import call as model_call
from threadgate.storage.cloud import open_cloud
from threadgate.storage.folder import open_folder

PROVIDER_KEY = "sk-ant-test-0123456789"

# The same examples in every run, however busy the machine is.
settings.register_profile(
    "repeatable", derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("repeatable")


def pytest_addoption(parser):
    parser.addoption("--both-stores", action="store_true", help="as if every test were marked both_stores")
    parser.addoption("--thorough", action="store_true", help="also the slowest sizes and repeats")


def pytest_collection_modifyitems(config, items):
    def is_left_out(item):
        mark = item.get_closest_marker("thorough")
        return mark and not config.getoption("--thorough") and all(word in item.name for word in mark.args)

    config.hook.pytest_deselected(items=[*filter(is_left_out, items)])
    items[:] = [item for item in items if not is_left_out(item)]


def pytest_collection_finish():
    """The SDKs' types are millions of objects, which each full collection would go through."""
    gc.collect(), gc.freeze()


def pytest_generate_tests(metafunc):
    test = metafunc.definition
    wanted = (
        test.path.parent == ROOT / "tests/api"
        or test.path.is_relative_to(ROOT / "tests/storage")
        or test.get_closest_marker("both_stores")
        or metafunc.config.getoption("--both-stores")
    )
    if wanted and "store_kind" in metafunc.fixturenames and not test.get_closest_marker("sqlite_only"):
        metafunc.parametrize("store_kind", ["sqlite", "dynamodb"])


@pytest.fixture(scope="session")
def loop():
    return Loop()


@pytest.fixture(scope="session")
def ministack(tmp_path_factory):
    with running_ministack(tmp_path_factory.mktemp("ministack")) as ministack:
        yield ministack


@pytest.fixture
def store_kind():
    return "sqlite"


@pytest.fixture
def cloud_env(ministack):
    """The environment that names this test's own table, bucket and key."""
    with ministack.resources() as env:
        yield env


@pytest.fixture
def store(request, store_kind, tmp_path):
    """The same data as `serve` gives its servers."""
    if store_kind == "dynamodb":
        yield open_cloud(request.getfixturevalue("ministack").aws, request.getfixturevalue("cloud_env"))
    else:
        with open_folder(tmp_path / "data", None) as store:
            yield store


@pytest.fixture
def endpoint():
    """A tool's endpoint."""
    stub = Stub(json_answer({"ok": True}))
    yield stub
    stub.close()


@pytest.fixture
def login():
    """An issuer of sign-in tokens."""
    with closing(Login()) as login:
        yield login


@pytest.fixture
def upstream():
    """Anthropic's API. Every request that it gets is checked against the real one's rules."""
    stub = Stub(lambda request: claude.says("OK"))
    yield stub
    stub.close()
    for request in stub.requests:
        claude.assert_valid(request.json)


@pytest.fixture
def provider_env(upstream):
    return {"ANTHROPIC_API_KEY": PROVIDER_KEY, "ANTHROPIC_BASE_URL": upstream.url}


@pytest.fixture
def start_gateway(loop, store, provider_env, tmp_path, monkeypatch):
    """Each call starts another gateway over the same store, as another Lambda instance would be."""
    monkeypatch.setattr(model_call, "RETRY_DELAYS", (0.001, 0.001))
    with ExitStack() as stack:
        yield lambda **env: stack.enter_context(
            in_thread(loop, store, {**provider_env, **env}, tmp_path / "data")
        )


@pytest.fixture
def api(start_gateway):
    return start_gateway()


@pytest.fixture
def serve(request, store_kind, tmp_path, provider_env):
    """Each call starts `threadgate serve` on the same data folder, or the same DynamoDB table."""
    servers = []
    cloud = request.getfixturevalue("cloud_env") if store_kind == "dynamodb" else {}

    def start(**env):
        log = tmp_path / f"server-{len(servers)}.log"
        servers.append(Served(tmp_path / "data", log, {**BASE_ENV, **cloud, **provider_env, **env}))
        servers[-1].connect()
        return servers[-1]

    yield start
    for server in servers:
        server.kill()


@pytest.fixture
def start_mcp(loop):
    from tests.support.tools.mcp import McpServer  # the SDK takes a second to import

    servers = []

    def start(**options):
        servers.append(McpServer(loop, **options))
        return servers[-1]

    yield start
    for server in servers:
        server.close()


@pytest.fixture
def anyio_backend():
    return "asyncio"
