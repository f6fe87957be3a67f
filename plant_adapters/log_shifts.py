"""Moving a log's columns in time. A sample that lands between two rows gets a row of its own."""

from collections.abc import Mapping

import numpy as np

# Times this close, as a share of the shortest step, are one: logs print them to a few digits.
_SAME_ROW = 1e-3


class ShiftedRows:
    """The log's rows and those that shifted samples add. `shifts` are in seconds, `sampled` the rows that hold one."""

    def __init__(
        self, seconds: np.ndarray, breaks: np.ndarray, shifts: Mapping[str, float], sampled: Mapping[str, np.ndarray]
    ) -> None:
        steps = np.diff(seconds) if len(seconds) > 1 else np.ones(1)
        self._log, self._slack = seconds, _SAME_ROW * steps.min()
        # A row lasts until the next. The last, and one before an excluded window, last for a usual step.
        self._ends = np.where(np.append(breaks[1:], True), seconds + np.median(steps), np.inf)
        moved = np.sort(np.concatenate([seconds[sampled[name]] + shift for name, shift in shifts.items()]))
        between = moved[self._covered(moved) & (moved - seconds[self._row_at(moved)] > self._slack)]
        added = between[np.diff(between, prepend=-np.inf) > self._slack]
        order = np.argsort(merged := np.append(seconds, added))
        self.seconds, self.logged = merged[order], order < len(seconds)

    def samples(self, values: np.ndarray, shift: float) -> np.ndarray:
        """Each sample on the row of its new time, if the log covers that."""
        kept = np.isfinite(values) & self._covered(self._log + shift)
        placed = np.full(len(self.seconds), np.nan)
        placed[np.searchsorted(self.seconds, self._log[kept] + shift + self._slack, "right") - 1] = values[kept]
        return placed

    def held(self, values: np.ndarray, shift: float) -> np.ndarray:
        """For values that hold from each of the log's rows to the next."""
        rows = self._row_at(self.seconds - shift)
        return np.where(rows < 0, np.nan, values[rows])

    def beyond_log(self, shift: float) -> np.ndarray:
        """The rows whose value would have to come from a time that the log does not cover."""
        return ~self._covered(self.seconds - shift)

    def _row_at(self, moments: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._log, moments + self._slack, "right") - 1

    def _covered(self, moments: np.ndarray) -> np.ndarray:
        rows = self._row_at(moments)
        return (rows >= 0) & (moments + self._slack < self._ends[rows])
