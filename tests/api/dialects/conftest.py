import pytest

from tests.support.sdks import open_shop


@pytest.fixture
def shop(api, endpoint):
    """The agent `support`, with `lookup`, which is locked to its user, and `refund`, which needs approval."""
    return open_shop(api, endpoint)
