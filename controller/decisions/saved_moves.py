"""`min_move`: changes too small to free a sticky valve are saved up."""

import math

# Of a step. Nearer than half, a step would only end farther away; the rest is hysteresis against noise.
_WORTH_A_STEP = 0.75
_URGENT = 2  # steps: so large a move is made even if it does not last, as an integrator's does not
_AVERAGED = 10  # cycles over which the plan's end is averaged, as it follows the estimate's noise
_AT_LIMIT = 1e-3  # of `min_move`


class SavedMoves:
    """The NMPC starts each cycle from the read-back, so it asks again for the first part of what it did not get."""

    def __init__(self, min_move: float) -> None:
        self._min_move, self._saved, self._lasting = min_move, 0.0, 0.0

    def forget(self) -> None:
        self._saved = self._lasting = 0.0

    def step(self, wanted: float, ahead: list[float], down: float, up: float) -> float:
        """The change to make now, which may be none. All is counted from where the setpoint stands.

        `ahead` is the rest of the plan. Without it, any lasting wish adds up to a step. `down` and `up` are the room to
        the limits, which a smaller step may reach.
        """
        # A plan overshoots to get there sooner. A step that it would soon take back only sets the valve hunting.
        self._lasting += (ahead[-1] - self._lasting) / _AVERAGED if ahead else 0
        lasts = not ahead or math.copysign(1, wanted) * self._lasting >= _WORTH_A_STEP * self._min_move
        if abs(wanted) >= self._min_move * (1 if lasts else _URGENT):
            self.forget()
            return wanted
        self._saved = min(max(self._saved + wanted, -self._min_move), self._min_move)
        side = math.copysign(1, self._saved)
        least = min(self._min_move, up if side > 0 else down)
        if least < _AT_LIMIT * self._min_move or abs(self._saved) < least:
            return 0.0
        if ahead and min(side * ahead[-1], side * self._lasting) < _WORTH_A_STEP * least:
            return 0.0
        self.forget()
        # What one step would leave over could never be made up, so it is taken along.
        return ahead[-1] if ahead and least < side * ahead[-1] < 2 * least else side * least
