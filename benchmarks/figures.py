"""Printing and measuring."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from hybridloop.cli.output import table
from hybridloop.models import Experiment, Model, predict


def show(*rows: Sequence[object]) -> None:
    print("\n".join(table(rows)), flush=True)


def target(what: str, value: float, relation: str, limit: float) -> None:
    met = value <= limit if relation == "<=" else value >= limit
    print(f"{'met' if met else 'MISSED'}: {what} is {value:.4g}; the target is {relation} {limit:g}", flush=True)


def free_run_errors(model: Model, experiment: Experiment, warmup: int) -> np.ndarray:
    run = predict(model, experiment, warmup)
    return np.column_stack([run[name] for name in model.spec.outputs]) - experiment.outputs


def rms(errors: Iterable[np.ndarray] | np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(np.concatenate([np.ravel(part) for part in errors]) ** 2)))


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - began, result


def _with_peak(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    result = function(*arguments)
    if sys.platform == "linux":  # There, ru_maxrss would carry the parent's peak over.
        return result, int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result, and the process's peak memory in MiB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()
