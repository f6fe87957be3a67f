"""Running until the user or the system says stop."""

import asyncio
import contextlib
import signal
from collections.abc import Coroutine
from typing import Any


def run_until_signalled(work: Coroutine[Any, Any, None]) -> None:
    """SIGTERM or Ctrl-C cancels the work once, and lets it tidy up."""

    async def supervised() -> None:
        loop, task = asyncio.get_running_loop(), asyncio.create_task(work)
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, lambda: task.cancelling() or task.cancel())
        with contextlib.suppress(asyncio.CancelledError):
            await task

    asyncio.run(supervised())
