"""Whether a reading that stands still is a steady plant or a dead sensor."""

import math
from collections import deque
from itertools import pairwise
from statistics import median_low

_REMEMBERED_CHANGES, _FEWEST_CHANGES = 24, 8
# Differences of white noise are never zero, and two in three turn back. A drifting or quantised signal has far fewer.
_NOISY_SHARE, _REVERSING_SHARE = 0.8, 0.35
# A move that neither noise nor rounding can hide, even if the model overstates it twofold.
_NOISE_LEVELS, _RESOLUTION_STEPS = 10, 4
# Until a reading has moved, its resolution is unknown. This share of its range is over two steps of an 8-bit converter.
_UNSEEN_RESOLUTION = 0.01


class Standstill:
    """Two witnesses speak against a standing reading: its own past noise, and a model that says it must have moved.

    `ends` are the values at which a live sensor may rest: zero, and the limits of its range.
    """

    def __init__(self, allowed: int, ends: set[float], span: float) -> None:
        self._allowed, self._ends, self._span = allowed, ends, span
        self._changes: deque[float] = deque(maxlen=_REMEMBERED_CHANGES)
        self._holds: deque[int] = deque(maxlen=_REMEMBERED_CHANGES)
        self._steps: deque[float] = deque(maxlen=_REMEMBERED_CHANGES)
        self._noise, self._owed = 0.0, 0.0
        self._overdue, self._leapt, self._saturated, self._inputs_moved = 0, False, False, False
        self.value, self.repeats, self.frozen, self._shown_noise = math.nan, 0, False, False

    def observe(self, value: float, saturated: bool) -> None:
        self._saturated = saturated
        if value == self.value:
            self.repeats += 1
            self._overdue = self._overdue + 1 if self._must_have_moved() else 0
            evidence = self.repeats if self._too_quiet() else self._overdue
            self.frozen |= 0 < self._allowed <= evidence
            return
        if not math.isnan(self.value):
            self._changes.extend([*[0.0] * min(self.repeats, _FEWEST_CHANGES), value - self.value])
            self._holds.append(0 if self.frozen else self.repeats)
            self._steps.append(abs(value - self.value))
        self.value, self.repeats, self.frozen = value, 0, False
        # A trend hides the turns of noise, so what was once shown is kept for as long as the reading stays lively.
        self._shown_noise = bool(self._lively()) if self._shown_noise else self._turns_like_noise()
        self._owed, self._overdue, self._leapt = 0.0, 0, False

    def expect(self, change: float, noise: float, rejected: bool, inputs_moved: bool) -> None:
        """Hear how far the model expected the reading to move in this cycle, and whether it came as an outlier."""
        self._noise, self._inputs_moved = noise, self._inputs_moved or inputs_moved
        self._leapt |= rejected and not self.repeats
        # An estimator that starts on a steady plant expects movement until it has settled.
        if self.repeats and (self._changes or self._inputs_moved):
            self._owed += change

    @property
    def doubted(self) -> bool:
        """Not yet frozen, but no evidence of the plant either."""
        return bool(self._allowed and self.repeats) and (self._too_quiet() or self.misleading)

    @property
    def misleading(self) -> bool:
        """The estimate has been following a reading that is overdue to move."""
        return bool(self._allowed and self._overdue) and not (self._resting() or self._too_quiet())

    def _resting(self) -> bool:
        """At an end that it reached as a process does, like an emptying tank, and not in one leap."""
        return self._at_end() and bool(self._changes) and not self._leapt

    def _at_end(self) -> bool:
        return self._saturated or any(math.isclose(self.value, end, rel_tol=1e-6) for end in self._ends)

    def _dropped_out(self) -> bool:
        """To an end, in one leap of many usual steps, as with a broken wire."""
        far = self._leapt and self._steps and self._steps[-1] > _RESOLUTION_STEPS * median_low(self._steps)
        return bool(far) and self._at_end()

    def _too_quiet(self) -> bool:
        return self._dropped_out() or (self._shown_noise and not self._resting() and bool(self._lively()))

    def _lively(self) -> list[float]:
        """The recent changes, if nearly all are above rounding."""
        smallest = max(1e-2 * self._noise, 1e-6 * abs(self.value))
        lively = [change for change in self._changes if abs(change) > smallest]
        return lively if len(lively) > _NOISY_SHARE * len(self._changes) else []

    def _turns_like_noise(self) -> bool:
        reversals = sum(a * b < 0 for a, b in pairwise(self._lively()))
        return len(self._changes) >= _FEWEST_CHANGES and reversals > _REVERSING_SHARE * len(self._changes)

    def _must_have_moved(self) -> bool:
        # A sensor that is sampled more slowly than we read always stands for a few cycles.
        if self.repeats <= min(max(self._holds, default=0), self._allowed):
            return False
        size = self._span if math.isfinite(self._span) else abs(self.value)
        # One leap, as to a stuck value, says nothing of the resolution.
        rounding = _RESOLUTION_STEPS * median_low(self._steps) if len(self._steps) > 1 else _UNSEEN_RESOLUTION * size
        return abs(self._owed) > max(_NOISE_LEVELS * self._noise, rounding)
