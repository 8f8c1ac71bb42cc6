"""The scheduled function that runs the sweeper."""

import asyncio
import os
import time
from collections.abc import Mapping

from mangum.types import LambdaContext
from msgspec.structs import asdict

from threadgate.api import logs
from threadgate.api.settings import Settings
from threadgate.domain.errors import Unavailable
from threadgate.storage.boto import Aws
from threadgate.storage.cloud import open_cloud
from threadgate.storage.sweeping.sweeper import sweep

_MARGIN_SECONDS = 30


class SweeperFunction:
    def __init__(self, env: Mapping[str, str] = os.environ, aws: Aws | None = None) -> None:
        logs.configure()
        self._retention_days = Settings.from_env(env).retention_days
        self._store = open_cloud(aws or Aws.from_env(env), env)

    def __call__(self, event: object, context: LambdaContext) -> dict[str, int]:
        logs.host_ids.set({"function": "sweeper", "function_request_id": context.aws_request_id})
        deadline = time.time() + context.get_remaining_time_in_millis() / 1000 - _MARGIN_SECONDS
        swept = asyncio.run(sweep(self._store, self._retention_days, deadline))
        if swept.failures:
            raise Unavailable(f"{swept.failures} deletions failed. The next run tries them again.")
        return asdict(swept)
