"""Long computations in a process of their own, at the lowest priority."""

import asyncio
import contextlib
import os
import pickle
import signal
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..models import HybridloopError


async def run_apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """Cancelling the call ends the process."""
    from ..controller.runtime.worker import ONE_THREAD

    process = await asyncio.create_subprocess_exec(
        sys.executable, "-P", "-c", f"import os; os.nice(19); from {__name__} import serve; serve()",
        stdin=asyncio.subprocess.PIPE, stdout=asyncio.subprocess.PIPE, env=os.environ | ONE_THREAD, process_group=0,
    )  # fmt: skip
    try:
        output, _ = await process.communicate(pickle.dumps((function, arguments)))
    finally:
        if process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            await process.wait()
    if process.returncode == -signal.SIGKILL:
        raise HybridloopError("its process was killed, most likely for want of memory.")
    if process.returncode:
        raise HybridloopError(f"its process ended with code {process.returncode}.")
    answer = pickle.loads(output)
    if isinstance(answer, HybridloopError):
        raise answer
    return answer


def volunteer_for_oom_kill() -> None:
    """If memory runs out, Linux ends this process and its children before the service or its solver."""
    with contextlib.suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000")  # the top of the kernel's scale


def serve() -> None:
    volunteer_for_oom_kill()
    from ..controller.runtime.engine_child import end_with_parent

    end_with_parent()
    with os.fdopen(os.dup(1), "wb") as channel:
        os.dup2(2, 1)  # Whatever a library prints must not get into the answer.
        function, arguments = pickle.load(sys.stdin.buffer)
        try:
            answer = function(*arguments)
        except HybridloopError as error:
            answer = error
        pickle.dump(answer, channel)
