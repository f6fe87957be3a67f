"""A scenario's instruments: noise, dead time, and analysers that sample and hold."""

import math
from collections import deque

import numpy as np

from ..models.channels import SAME_MOMENT
from .plant import Plant
from .scenario import SensorSpec


class Sensor:
    """It sees the true value at each scan. Before the first, the plant is taken to have stood still."""

    def __init__(self, name: str, settings: SensorSpec, plant: Plant, seed: int) -> None:
        self.every, self._settings, self._output = settings.every, settings, plant.spec.outputs[name]
        own = (plant.noise.get(name, 0.0), self._output.relative_noise)
        self._noise, self._relative = own if settings.noise is None else (settings.noise, 0.0)
        # Seeded by its name, so that adding a sensor leaves the noise of the others as it was.
        self._random, self._whole = np.random.default_rng([seed, *name.encode()]), name in plant.whole
        self._past: deque[tuple[float, float]] = deque()
        self.value, self.taken = math.nan, -math.inf  # the reading, and the moment that it describes
        self.samples = 0  # that an analyser has shown

    def observe(self, seconds: float, true: float) -> None:
        slack = SAME_MOMENT * (seconds - self._past[-1][0] if self._past else 0)
        self._past.append((seconds, true))
        moment = seconds - self._settings.dead_time
        if self.every:
            number = max(math.floor((moment + slack) / self.every), -1)
            self.samples, taken = number + 1, number * self.every
            if taken > self.taken:
                self._take(taken, slack)
            self._forget_before(min(moment, taken + self.every), slack)
        else:
            self._take(moment, slack)

    def _forget_before(self, moment: float, slack: float) -> None:
        while len(self._past) > 1 and self._past[1][0] <= moment + slack:
            self._past.popleft()

    def _take(self, moment: float, slack: float) -> None:
        self._forget_before(moment, slack)
        began, true = self._past[0]
        if moment > began + slack and len(self._past) > 1 and not self._whole:
            ended, later = self._past[1]
            true += (later - true) * (moment - began) / (ended - began)
        noisy = true + math.hypot(self._noise, self._relative * true) * self._random.standard_normal()
        self.value, self.taken = self._settings.clip(self._output.clip(noisy)), moment
