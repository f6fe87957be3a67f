"""A model's true equations as a scenario's plant, with its dead times and noisy sensors."""

from bisect import bisect_left
from collections import deque

import numpy as np

from ..models import ModelFile, load_model
from ..models.channels import SAME_MOMENT
from ..models.integration import clock_drift
from ..models.model_file import limits_of
from ..models.simulation import Simulation
from .plant import Plant
from .scenario import Scenario


class ModelPlant(Plant):
    spec: ModelFile

    def __init__(self, scenario: Scenario) -> None:
        self._model = model = load_model(scenario.resolve(scenario.plant))
        scenario.refuse_fmu_keys()
        super().__init__(model.spec, scenario)
        changed = {name for event in scenario.events for name in event.set}
        adjustable = [name for name in (*self.spec.constants, *self.spec.parameters) if name in changed]
        self.noise, setpoints = model.noise, self.delivered
        self._adjustable, self._offsets = adjustable, np.zeros(len(adjustable))
        self._simulation, self._random = Simulation(model, adjustable), np.random.default_rng(scenario.seed)
        self._noise = np.array([model.noise.get(name, 0.0) for name in self.spec.outputs])
        self._relative = np.array([table.relative_noise for table in self.spec.outputs.values()])
        self._sensor_range, self._timing = limits_of(self.spec.outputs), model.timing
        self._seconds, self.state = 0.0, model.prior()[0]
        self._charged_at = 0.0
        self._felt = setpoints[self._timing.sources]
        self._inputs: deque[tuple[float, np.ndarray]] = deque([(-np.inf, setpoints.copy())])  # each from a moment on
        self._pieces: deque[tuple[float, np.ndarray, np.ndarray]] = deque()  # moment, state then, and what was held

    def recharge(self) -> None:
        self.state, self._charged_at = self._model.prior()[0], self._seconds
        self._pieces.clear()

    def adjust(self, name: str, value: float) -> None:
        usual = {**self.spec.constants, **self._model.parameters}
        self._offsets[self._adjustable.index(name)] = value - usual[name]
        self._timing = self.spec.timing(usual | {n: usual[n] + d for n, d in zip(self._adjustable, self._offsets)})

    def advance(self, setpoints: np.ndarray, seconds: float) -> None:
        super().advance(setpoints, seconds)
        for past in (self._inputs, self._pieces):
            while len(past) > 1 and past[1][0] < self._seconds - self._timing.longest - seconds:
                past.popleft()

    def _run(self, inputs: np.ndarray, seconds: float) -> None:
        for duration, felt in self._felt_during(inputs, seconds):
            self._felt, held = felt, self._held(felt)
            self._pieces.append((self._seconds, self.state, held))
            self.state = self._simulation.advance(self.state, held, duration)
            self._seconds += duration

    def _felt_during(self, inputs: np.ndarray, step: float) -> list[tuple[float, np.ndarray]]:
        """The step, cut wherever a delayed input changes."""
        timing, slack = self._timing, SAME_MOMENT * step
        if not np.array_equal(inputs, self._inputs[-1][1]):
            self._inputs.append((self._seconds, inputs))
        if not timing.delays.any():
            return [(step, inputs[timing.sources])]
        edges, values = (np.array(part) for part in zip(*self._inputs))
        cuts = np.sort((edges[:, None] + timing.delays).ravel() - self._seconds)
        cuts = np.append(0, cuts[(slack < cuts) & (cuts < step - slack)])
        cuts = cuts[np.diff(cuts, prepend=-np.inf) > slack]
        return list(zip(np.diff(cuts, append=step), timing.felt(edges, values, self._seconds + cuts, slack)))

    def _held(self, driven: np.ndarray) -> np.ndarray:
        return np.append(self._timing.with_clock(driven, self._seconds - self._charged_at), self._offsets)

    def _now(self) -> np.ndarray:
        return self._held(np.where(self._timing.delays > 0, self._felt, self.delivered[self._timing.sources]))

    def _readings(self) -> np.ndarray:
        """Free of noise. An output with a dead time shows the plant as it was, and at the earliest as it began."""
        (outputs,) = self._simulation.outputs(self.state, self._now())
        for index in np.flatnonzero(self._timing.output_delays) if self._pieces else ():
            moment = self._seconds - self._timing.output_delays[index]
            began, state, held = self._pieces[max(bisect_left(self._pieces, moment, key=lambda piece: piece[0]) - 1, 0)]
            state = self._simulation.advance(state, held, passed := max(moment - began, 0))
            outputs[index] = self._simulation.outputs(state, held + clock_drift(self.spec, len(held)) * passed)[0][
                index
            ]
        return outputs

    def truth(self) -> dict[str, float]:
        values = dict(zip(self.spec.reported, self._simulation.reported(self.state, self._now())[0].tolist()))
        if self._timing.output_delays.any():
            values |= zip(self.spec.outputs, self._readings().tolist())
        return values

    def measure(self) -> dict[str, float]:
        outputs = self._readings()
        outputs += np.hypot(self._noise, self._relative * outputs) * self._random.standard_normal(len(outputs))
        return dict(zip(self.spec.outputs, outputs.clip(*self._sensor_range).tolist()))
