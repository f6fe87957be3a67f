"""Lab and analyser results, which arrive after the moment that they describe."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from ...common.errors import suggest
from ...models import InputError, ModelFile
from ..engine import LabResult
from ..service_checks import physical_range
from ..service_file import ServiceFile


class Laboratory:
    """Results wait here until the estimator has taken them."""

    def __init__(self, service: ServiceFile, spec: ModelFile) -> None:
        self._service, self._spec = service, spec
        self._seen: dict[str, tuple[float, float]] = {}
        self.waiting: list[LabResult] = []
        self.refused: dict[str, str] = {}  # why each output's latest result was not applied

    def enter(self, name: str, value: float, age: float) -> None:
        if name not in self._service.lab:
            raise InputError(f"{name!r} is not in [lab]. {suggest(name, self._service.lab)}")
        settings, (low, high) = self._service.lab[name], physical_range(self._spec, name)
        low, high = max(low, settings.min), min(high, settings.max)
        if not (math.isfinite(value) and low <= value <= high):
            raise InputError(f"The result for {name} must lie within {low:g}..{high:g}; {value:g} does not.")
        if not -self._service.sample_time <= age <= settings.max_age:
            raise InputError(
                f"The result for {name} is {age:.0f} s old, and must be between 0 and {settings.max_age:g} s old."
            )
        self.waiting = [*self.waiting[-99:], LabResult(name, value, age)]

    def observe(self, values: Mapping[str, float] | None, now: float, seconds: float) -> list[str]:
        """A result is new when its sampling time changes or, with no time node, its value. Returns the refusals."""
        self.waiting = [replace(result, age=result.age + seconds) for result in self.waiting]
        refusals = []
        for name, settings in self._service.lab.items():
            if values is None or not settings.node:
                continue
            value, moment = values[f"lab.{name}.node"], values.get(f"lab.{name}.time_node", 0.0)
            if math.isnan(value) or math.isnan(moment):
                continue
            before, self._seen[name] = self._seen.get(name), (value, moment)
            # What the node holds at start-up is of unknown age.
            if before is not None and (moment != before[1] if settings.time_node else value != before[0]):
                try:
                    self.enter(name, value, now - moment if settings.time_node else settings.delay)
                except InputError as error:
                    refusals.append(str(error))
        return refusals

    def conclude(self, sent: Sequence[LabResult], objections: Sequence[str | None]) -> list[str]:
        """Hear what the estimator made of these results. Returns a notice for each."""
        notices = []
        for result, objection in zip(sent, objections):
            outcome = f"was refused: {objection}" if objection else f"was applied {result.age:.0f} s back"
            notices.append(f"The lab result {result.name} = {result.value:g} {outcome}.")
            self.refused[result.name] = notices[-1] if objection else ""
        self.waiting = [result for result in self.waiting if result not in sent]
        return notices
