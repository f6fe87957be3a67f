"""Retraining from the historian, and the step test that feeds it."""

import shutil
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..controller import ServiceFile
from ..controller.runtime.state_folder import ask_for_step_test, is_in_use, step_test_answer
from ..identification.numerics.workers import Progress
from ..identification.refit import refit
from ..models import HybridloopError, Model, save_bundle
from ..models.registry import Registry
from ..plant_adapters.historian import historian_at, last_event_cycle
from .comparison import horizon_rows, recent_experiments
from .promotion import current_user, promote
from .soft_sensor_comparison import lost_inferences

_MOST_CYCLES, _FEWEST_CYCLES, _KEPT_CANDIDATES = 20_000, 80, 3


def retrain(
    service: ServiceFile, out: Path | None = None, cycles: int | None = None, progress: Progress | None = None
) -> tuple[Path, Model]:
    """Fit to the last `cycles`, or else to what was recorded since the drift began or the model last changed.

    The newest part is kept back, so that `promote` has data that the result was not fitted to.
    """
    folder = service.resolve(service.state_dir)
    live, historian = Registry(folder).current(service.resolve(service.model)), historian_at(folder)
    since = last_event_cycle(historian, "drift", "swap")[1] if historian and cycles is None else 0
    # An experiment starts from the model's charge, at time 0. The rest of a batch that was joined late does not.
    batches = bool(service.batch and service.batch.time_node)
    experiments = recent_experiments(service, live.spec, since, cycles or _MOST_CYCLES, from_charge=batches)
    total, rows = sum(map(len, experiments)), horizon_rows(service)
    kept_back = max(min(total // 5, 10 * rows), 2 * rows + 10)
    try:
        if total - kept_back < _FEWEST_CYCLES:
            raise HybridloopError(
                f"there are {total} usable cycles{' in batches recorded from their start' if batches else ''}"
                f"{' since the drift or the last swap' * bool(since)}, and "
                f"{kept_back + _FEWEST_CYCLES} are needed. Wait for more{', or reach further back with --cycles' * bool(since)}."
            )
        cut = np.concatenate([run.time for run in experiments])[-kept_back]
        fitting = [piece for run in experiments if len(piece := run.take(run.time < cut)) >= 10]
        model = refit(live, fitting, progress=progress)
    except HybridloopError as error:
        raise HybridloopError(f"Retraining declined: {error}") from None
    if lost := ", ".join(lost_inferences(model, live)):
        verdict = (
            f"{model.scores['verdict']} Warning: these data could not train the soft sensor for {lost}, so unlike the "
            f"live model's it is untested and has no learned correction. Reach back to more values with --cycles."
        )
        model = replace(model, scores={**model.scores, "verdict": verdict})
    if out is None:
        out = folder / "candidates" / f"{time.strftime('%Y%m%d-%H%M%S')}-{model.fingerprint[:6]}"
        for old in sorted(out.parent.glob("*"), key=lambda path: path.stat().st_mtime)[: 1 - _KEPT_CANDIDATES]:
            shutil.rmtree(old, ignore_errors=True)
    save_bundle(model, out)
    return out, model


def retrain_and_promote(service: ServiceFile) -> str:
    outcome = promote(service, retrain(service)[0], who="retraining on drift")
    return f"Retrained and promoted as {outcome.version}: {' '.join([str(outcome.comparison), *outcome.notes])}"


def request_step_test(service: ServiceFile, seconds: float) -> str:
    """Zero seconds stops a test. Returns the service's answer."""
    folder = service.resolve(service.state_dir)
    if not is_in_use(folder):
        raise HybridloopError("The service is not running, and a step test goes through it. Start it first.")
    ask_for_step_test(folder, seconds, current_user())
    until = time.monotonic() + 10
    while (answer := step_test_answer(folder, giving_up=time.monotonic() > until)) is None:
        time.sleep(0.05)
    if not answer["accepted"]:
        raise HybridloopError(answer["text"])
    return answer["text"]
