"""An output as a sum of paths. A path has one set of dynamics, which several inputs may share. Times are in rows."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

Kind = Literal["lags", "pair", "oscillation", "integrator"]
# A faster lag has settled to 2 % within a row, so the log cannot show it, and it would make the model stiff.
SHORTEST_LAG = 0.25
LEAST_DAMPING = 0.03
EARLY = -1.0  # the dead time of an input whose effect shows in its own row


@dataclass(frozen=True)
class Dynamics:
    """`lags` are equal and a `pair` is two that differ. An `integrator` of order 2 has a lag before it."""

    kind: Kind
    order: int
    lags: tuple[float, ...]
    damping: float = 1.0

    @property
    def integrates(self) -> bool:
        return self.kind == "integrator"

    @property
    def residence(self) -> float:
        """The mean time that its lags take."""
        return sum(self.lags) * {"lags": self.order, "oscillation": 2 * self.damping}.get(self.kind, 1)

    def fades_within(self, rows: float) -> bool:
        """A swing that the logs never see die down would fit any slow drift."""
        return self.kind != "oscillation" or self.lags[0] * max(1 / self.damping, 2 * np.pi) <= rows

    def step(self, time: np.ndarray, kick: bool = False) -> np.ndarray:
        """The unit step response; for a `kick`, its slope times the first lag, which is what a zero adds."""
        time = np.maximum(time, 0)
        if not self.lags:
            return time
        first = self.lags[0]
        scaled = time / first
        if self.kind == "oscillation":
            rate = np.sqrt(1 - self.damping**2)
            fading, sine = _decay(self.damping * scaled), np.sin(rate * scaled) / rate
            return np.asarray(fading * sine if kick else 1 - fading * (np.cos(rate * scaled) + self.damping * sine))
        term = _decay(scaled)
        if self.integrates:
            return first * (1 - term) if kick else time - first * (1 - term)
        if self.kind == "pair" and not np.isclose(first, self.lags[1], rtol=1e-7):
            second = _decay(time / self.lags[1])
            slope = first * (term - second) / (first - self.lags[1])
            return slope if kick else 1 - second - slope
        remaining = term
        for power in range(1, self.order):
            term = term * scaled / power
            remaining = remaining + term
        return term if kick else 1 - remaining

    def free(self, time: np.ndarray) -> np.ndarray:
        """What is left of a start that was off by one."""
        return np.ones_like(time) if self.integrates else 1 - self.step(time)


def _decay(exponent: np.ndarray) -> np.ndarray:
    """Stops far below rounding, since arithmetic on numbers that underflow is slow."""
    return np.asarray(np.exp(-np.minimum(exponent, 60)))


@dataclass(frozen=True)
class Term:
    """One input's way into a path."""

    input: int
    delay: float = 0.0
    kick: bool = False  # a zero: an inverse response, or an overshoot
    curve: tuple[float, ...] = ()  # the weights of `bends`, if the input acts through a curve


@dataclass(frozen=True)
class Path:
    dynamics: Dynamics
    terms: tuple[Term, ...]
    ridge: float | None = None  # If set, its gains are shrunk so many times as hard as usual, and are not refitted.

    def with_term(self, index: int, *terms: Term) -> "Path":
        return replace(self, terms=(*self.terms[:index], *terms, *self.terms[index + 1 :]))


Structure = tuple[Path, ...]


def with_path(structure: Structure, index: int, *paths: Path) -> Structure:
    """A path that has lost its last term goes."""
    return tuple(path for path in (*structure[:index], *paths, *structure[index + 1 :]) if path.terms)


def size(structure: Structure) -> int:
    """Its states and fitted numbers, apart from dead times."""
    return sum(
        path.dynamics.order
        + len(path.dynamics.lags)
        + (path.dynamics.kind in ("oscillation", "integrator"))
        + sum(1 + term.kick + len(term.curve) + (term.delay == EARLY) for term in path.terms)
        for path in structure
    )


def curves(structure: Structure) -> int:
    return sum(bool(term.curve) for path in structure for term in path.terms)


def bends(values: np.ndarray) -> np.ndarray:
    """An even and an odd departure from a straight line, a row each. Like a closure, they level off far out."""
    near = 2 * np.tanh((values - values.mean()) / (2 * values.std()))
    shapes, line = np.array([near**2, near**3]), np.array([np.ones_like(values), values])
    return np.asarray(shapes - np.linalg.lstsq(line.T, shapes.T)[0].T @ line)
