"""The simulated process: a model's true equations behind lagging flow loops and noisy sensors."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from ..models import Model
from ..models.model_file import limits_of
from ..models.series import held_means
from ..models.simulation import Simulation


class Plant:
    """`adjustable` names the constants and parameters that may be changed while it runs."""

    def __init__(
        self, model: Model, setpoints: np.ndarray, lags: np.ndarray, adjustable: Sequence[str], seed: int
    ) -> None:
        self.spec, self._model, self._lags = model.spec, model, lags
        self._adjustable, self._offsets = list(adjustable), np.zeros(len(adjustable))
        self._simulation, self._random = Simulation(model, adjustable), np.random.default_rng(seed)
        self._dead_times = np.array([table.dead_time * self.spec.seconds for table in self.spec.inputs.values()])
        self._noise = np.array([model.noise.get(name, 0.0) for name in self.spec.outputs])
        self._relative = np.array([table.relative_noise for table in self.spec.outputs.values()])
        self._sensor_range = limits_of(self.spec.outputs)
        self._past: deque[tuple[float, np.ndarray]] = deque([(-self._dead_times.max(initial=0) - 1, setpoints.copy())])
        self._seconds = 0.0
        self.state, self.delivered, self._felt = model.prior()[0], setpoints.copy(), setpoints.copy()

    def adjust(self, name: str, value: float) -> None:
        self._offsets[self._adjustable.index(name)] = value - {**self.spec.constants, **self._model.parameters}[name]

    def advance(self, setpoints: np.ndarray, seconds: float) -> None:
        lagging = self._lags > 0
        pieces = int(min(np.ceil(seconds / self._lags[lagging].min(initial=np.inf)), 4)) or 1
        step = seconds / pieces
        left = np.where(lagging, np.exp(-step / np.where(lagging, self._lags, 1)), 0)
        for _ in range(pieces):
            gap = self.delivered - setpoints
            self.delivered = setpoints + gap * left
            self._felt = self._delayed(setpoints + gap * (1 - left) * self._lags / step, step)
            self.state = self._simulation.advance(self.state, np.append(self._felt, self._offsets), step)

    def _delayed(self, mean: np.ndarray, step: float) -> np.ndarray:
        if not self._dead_times.any():
            return mean
        past, begin = self._past, self._seconds
        past.append((begin, mean))
        self._seconds += step
        while past[1][0] < begin - self._dead_times.max():
            past.popleft()
        edges, values = np.array([*(moment for moment, _ in past), self._seconds]), np.array([row for _, row in past])
        window = np.array([begin, self._seconds])
        return np.array(
            [held_means(edges, column, window - delay)[0] for column, delay in zip(values.T, self._dead_times)]
        )

    @property
    def _held(self) -> np.ndarray:
        return np.append(np.where(self._dead_times > 0, self._felt, self.delivered), self._offsets)

    def truth(self) -> dict[str, float]:
        return dict(zip(self.spec.reported, self._simulation.reported(self.state, self._held)[0].tolist()))

    def measure(self) -> dict[str, float]:
        (outputs,) = self._simulation.outputs(self.state, self._held)
        outputs += np.hypot(self._noise, self._relative * outputs) * self._random.standard_normal(len(outputs))
        return dict(zip(self.spec.outputs, outputs.clip(*self._sensor_range).tolist()))
