"""Independent fits on all cores, or on a Dask cluster, with the same result either way."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from ...models import HybridloopError, InputError

Progress = Callable[[str, int, int], None]


def _alone(function: Callable[..., Any], arguments: tuple) -> Any:
    # One BLAS thread: the matrices are small, and sums then come out the same on every worker.
    with threadpool_limits(1), np.errstate(all="ignore"):
        return function(*arguments)


class Workers:
    def __init__(self, jobs: int = -1, client: Any = None, progress: Progress | None = None) -> None:
        self._jobs, self._client = jobs, client
        self.progress: Progress = progress or (lambda *_: None)

    def map(self, label: str, function: Callable[..., Any], tasks: Sequence[tuple]) -> list[Any]:
        if self._client is not None:
            futures = [self._client.submit(_alone, function, task, pure=False) for task in tasks]
            pending = (future.result() for future in futures)
        else:
            pool = Parallel(self._jobs if len(tasks) > 1 else 1, return_as="generator", max_nbytes=None)
            pending = pool(delayed(_alone)(function, task) for task in tasks)
        results: list[Any] = []
        self.progress(label, 0, len(tasks))
        for result in pending:
            results.append(result)
            self.progress(label, len(results), len(tasks))
        return results


@contextmanager
def start_workers(jobs: int | None, scheduler: str | None, progress: Progress | None) -> Iterator[Workers]:
    with threadpool_limits(1), np.errstate(all="ignore"):
        if scheduler is None:
            yield Workers(jobs or -1, progress=progress)
            return
        try:
            from distributed import Client
        except ImportError:
            raise InputError('--scheduler needs Dask. Install it with: pip install ".[dask]"') from None
        try:
            client = Client(scheduler, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise HybridloopError(f"No Dask scheduler answers at {scheduler} ({error}). Check the address.") from None
        with client:
            yield Workers(client=client, progress=progress)
