"""The NMPC's optimal control problem. Limits, weights and scales are all run-time data."""

from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import block_diag, expm

from ...models import Model
from ...models.equations import entries
from ...models.functions import Evaluator, Layout, bind, function_of
from ..acados import Problem, Solver
from ..acados.discretisation import Discretised
from ..service_file import ServiceFile
from .goals import Goals
from .horizon import InputHistory, delay_taps, intervals
from .terminal_cost import definite, tail_weight
from .variables import Variables

# Iterations, the step at which they stop, and the last step that is still good enough to act on.
_ALGORITHMS = {"rti": (1, np.inf, np.inf), "auto": (12, 0.05, np.inf), "sqp": (100, 1e-6, 1e-2)}
_COLD = 30, 1e-3  # iterations and step with no earlier plan to start from
_DAMPINGS = (1e-2, 1.0)  # tried in turn when the QP fails from a fresh start too
# A zone's linear and quadratic cost with the setpoints met, and what each unit of their pull adds to both as a factor.
_ZONE_COST, _ZONE_STIFFENING = (0.3, 100.0), 100.0
_TAIL_HORIZONS, _MOST_TAIL_STEPS = 2, 200
_RELINEARISE = 0.1  # how far the horizon's end may move, in scaled units, before its cost is computed anew
_LED = 50.0  # On the way to a distant target the inputs are pulled this much more, and the errors count that much less.


@dataclass(frozen=True)
class Weights:
    """Of the cost ∫ tracking (e / error_scale)² + moving (du/dt)² + resting (u - target)² dt, u as a share of its range."""

    error_scale: np.ndarray  # for each of Variables.watched
    state_scale: np.ndarray
    response_time: float

    @property
    def moving(self) -> float:
        return self.response_time**2 / 4

    resting = 0.02


class Aims(NamedTuple):
    setpoints: np.ndarray
    low: np.ndarray  # of each watched variable
    high: np.ndarray
    inputs: np.ndarray  # NaN where an input has no place to be
    behind: np.ndarray | float = 0.0  # how far each reference still lags its setpoint, a row a node
    led: bool = False  # whether the way to those inputs first leads away from the setpoints


class Nmpc:
    """The solver's state is the last inputs, the plant's states, and what dead times still hold back.

    That is a line of older moves for each delayed input, and the last value of each delayed channel that a watched
    variable feels directly.
    """

    def __init__(
        self, model: Model, service: ServiceFile, variables: Variables, disturbed: list[str], cache: Path
    ) -> None:
        assert service.horizon is not None
        spec, self._variables, self._sample_time = model.spec, variables, service.sample_time
        self.lengths = intervals(service.sample_time, service.horizon, service.nmpc.intervals)
        self.edges = np.append(0, np.cumsum(self.lengths))
        self._algorithm = _ALGORITHMS[service.nmpc.algorithm]
        self._moves, self._count = len(variables.manipulated), len(spec.states)
        self._timing = timing = model.timing
        # The loop that moves each channel, if one does.
        self._loops = {
            c: j
            for j, index in enumerate(variables.manipulated)
            for c in np.flatnonzero(timing.sources == index).tolist()
        }
        self._taps = {c: delay_taps(self.edges, timing.delays[c]) for c in self._loops if timing.delays[c]}
        self._free = np.ones((len(self.lengths), 1))
        if service.nmpc.blocks:
            self._free[:, 0] = np.isin(np.arange(len(self.lengths)), np.cumsum([0, *service.nmpc.blocks[:-1]]))
        plant = Discretised(
            model, disturbed, float(self.lengths.max()), 2e-3, service.nmpc.stiff, service.nmpc.substeps
        )
        self.scheme = plant.scheme
        self._layout = Layout(
            seconds=1, inputs=len(spec.channels), offsets=len(disturbed), implicit=len(spec.implicit),
            scale=self._count, centre=len(variables.watched), error_scale=len(variables.watched),
            reference=len(variables.controlled), tracking=len(variables.controlled),
            free=self._moves, moving=self._moves, resting=self._moves, target=self._moves,
            **{f"taps{j}": taps.shape[1] for j, taps in self._taps.items()},
        )  # fmt: skip
        self.problem = self._problem(plant)
        self.solver = Solver(self.problem, cache)
        self._p = self._layout.views(self.solver.p)
        self._predicted = np.zeros((len(self.edges), len(variables.controlled)))
        self._along_horizon = self._controlled.map(len(self.edges))
        self._buffer, self._predict = bind(self._along_horizon, [self.solver.x, self.solver.p], [self._predicted])
        self._p["seconds"][:-1, 0] = self.lengths
        for j, taps in self._taps.items():
            self._p[f"taps{j}"][:] = np.vstack([taps, taps[-1]])
        # A move may be as large as the cycles that it stands for; a blocked one stands for its whole block.
        starts = np.flatnonzero(self._free)
        self._spans = self.lengths.copy()[:, None]
        self._spans[starts, 0] = np.add.reduceat(self.lengths, starts)
        self._cycles = np.maximum(self.lengths / service.sample_time, 1)[:, None]
        self._cycles[0] = 1
        self._reach = np.vstack([[0], np.cumsum(self._cycles * self._free, axis=0)]) * variables.max_move
        later = np.minimum(self.edges + service.sample_time, self.edges[-1])
        self._shift = np.array([np.interp(later, self.edges, unit) for unit in np.eye(len(self.edges))]).T
        self.warm = False
        self._loaded_limits: tuple | None = None
        self._tail_at: tuple[np.ndarray, np.ndarray] | None = None

    def _problem(self, plant: Discretised) -> Problem:
        variables, moves, count, symbol = self._variables, self._moves, self._count, plant.symbol
        watch = plant.function(variables.watched)
        older = [0] * moves
        for c, taps in self._taps.items():
            older[self._loops[c]] = max(older[self._loops[c]], taps.shape[1] - 2)
        state, arguments = watch.sx_in()
        self._direct = [c for c in self._taps if ca.depends_on(watch(state, arguments), arguments[c])]
        x, change = symbol.sym("x", moves + count + sum(older) + len(self._direct)), symbol.sym("du", moves)
        vector = symbol.sym("p", self._layout.size)
        p = self._layout.symbols(vector)
        last, states = x[:moves, 0], x[moves : moves + count, 0] * p["scale"]
        planned = last + p["free"] * change
        rest_of_x = iter(entries(x[moves + count :, 0]))
        lines = [[planned[j], last[j], *islice(rest_of_x, length)] for j, length in enumerate(older)]
        felt, felt_before = entries(p["inputs"]), entries(p["inputs"])
        for c, j in self._loops.items():
            felt[c], felt_before[c] = (variables.low[j] + variables.span[j] * share for share in (planned[j], last[j]))
        shares = {
            c: ca.dot(p[f"taps{c}"], ca.vertcat(*lines[self._loops[c]][: taps.shape[1]])) + p["inputs"][c]
            for c, taps in self._taps.items()
        }
        for channels, values in ((felt, shares), (felt_before, dict(zip(self._direct, rest_of_x)))):
            for c, share in values.items():
                channels[c] = variables.low[self._loops[c]] + variables.span[self._loops[c]] * share
        carried = [*(entry for line in lines for entry in line[1:-1]), *(shares[c] for c in self._direct)]
        self._line_loops = np.repeat(np.arange(moves), older)
        rest = [p["offsets"], p["implicit"]]
        held = ca.vertcat(*felt, *rest)
        after = plant.advance(states, held, p["seconds"])
        watched = watch(states, ca.vertcat(*felt_before, *rest))
        self._controlled = function_of([x, vector], [watched[: len(variables.controlled), 0]])
        errors = p["tracking"] * (watched[: len(variables.controlled), 0] - p["reference"])
        tracked = errors[np.flatnonzero(variables.tracks).tolist() or [0], 0]
        residuals = ca.vertcat(tracked, p["moving"] * change, p["resting"] * (planned - p["target"]))
        soft = ((watched - p["centre"]) / p["error_scale"])[variables.limited.tolist(), 0]
        following = ca.vertcat(planned, after / p["scale"], *carried)
        both = ca.vertcat(change, x)
        if plant.sparse:
            directions = (ca.jacobian(part, both) for part in (states, held))
            of_states = ca.mtimes(ca.diag(1 / p["scale"]), plant.sensitivities(after, held, p["seconds"], *directions))
            slopes = ca.vertcat(ca.jacobian(planned, both), of_states, *(ca.jacobian(one, both) for one in carried))
        else:
            slopes = ca.jacobian(following, both)
        # The terminal cost takes the states' drift as rates, which spares the solver one more integration.
        rates = plant.field(states, held) / p["scale"]
        lasting = ca.vertcat(tracked, residuals[-moves:])
        final = ca.vertcat(lasting, rates, ca.vertcat(symbol(0, 1), *carried) - x[moves + count :, 0])
        linear = [slopes, ca.jacobian(lasting, both), ca.jacobian(rates, x)[:, moves : moves + count]]
        self._linearise = Evaluator([x, change, vector], linear, matrices=[0, 1, 2])
        final = ca.substitute(final, change, symbol.zeros(moves))
        intervals = len(self.lengths)
        return Problem(
            x,
            change,
            vector,
            following,
            residuals,
            final,
            soft,
            intervals,
            moves,
            slopes=slopes if plant.sparse else None,
        )

    def tune(self, weights: Weights) -> None:
        p, variables, period = self._p, self._variables, weights.response_time
        self._weights, self.warm, self._tail_at = weights, False, None
        p["scale"][:], p["error_scale"][:] = weights.state_scale, weights.error_scale
        # Each node stands for the interval before it.
        shares = np.append(0, self.lengths)[:, None] / period
        self._tracking = np.sqrt(shares) / weights.error_scale[: len(variables.controlled)]
        p["moving"][:-1] = np.sqrt(weights.moving * variables.move_weight / self._spans / period)
        self._resting = np.sqrt(weights.resting * np.append(self.lengths, self.lengths[-1])[:, None] / period)
        shares[-1] += 1  # The terminal cost knows no limits, so the last node's also stand for what follows.
        self._severity = (shares + 1e-3) * variables.limit_severity[variables.limited]

    def rescale(self, weights: Weights) -> None:
        """As `tune`, but the plan is kept."""
        own, warm = slice(self._moves, self._moves + self._count), self.warm
        self.solver.x[:, own] *= self._weights.state_scale / weights.state_scale
        self.tune(weights)
        self.warm = warm

    def reach(self) -> np.ndarray:
        """The largest size of each state along the plan, in its scale."""
        return np.abs(self.solver.x[:, self._moves : self._moves + self._count]).max(axis=0)

    def solve(
        self,
        states: np.ndarray,
        offsets: np.ndarray,
        implicit: np.ndarray,
        watched: np.ndarray,
        inputs: np.ndarray,
        felt: np.ndarray,
        history: InputHistory,
        goals: Goals,
        aims: Aims,
    ) -> str:
        """`felt` is the channels now, and `offsets` has a row a node."""
        p, variables, solver, weights = self._p, self._variables, self.solver, self._weights
        reference, low, high, target, behind, led = aims
        now = variables.shares(inputs[variables.manipulated])
        p["inputs"][:], p["offsets"][:], p["implicit"][:], p["centre"][:] = felt, offsets, implicit, watched
        if self._timing.clock_rate:
            p["inputs"][:, -1] += self._timing.clock_rate * self.edges
        solver.start[: self._moves + self._count] = np.concatenate([now, states / weights.state_scale])
        if history.any_delayed:
            self._load_delays(inputs, felt, history, now)
        ramp = self.edges[:, None] * variables.ramp
        ramped = goals.ramped + np.minimum(np.maximum(reference - goals.ramped, -ramp), ramp) + behind
        asked, pulled, count = ~np.isnan(reference), ~np.isnan(target), len(reference)
        p["reference"][:], p["target"][:] = np.where(asked, ramped, 0), np.where(pulled, variables.shares(target), 0)
        # Beyond a full move's reach an error's pull stops growing, as in Huber's loss, so that zones can outweigh it.
        errors = asked * np.abs(p["reference"][[1, -1]] - watched[:count]).max(axis=0) / weights.error_scale[:count]
        pulls = np.minimum(errors, variables.greatest_pull)
        importance = goals.weight * asked * variables.greatest_pull / np.maximum(errors, variables.greatest_pull)
        p["tracking"][:] = self._tracking * np.sqrt(importance / (_LED if led else 1))
        p["resting"][:] = self._resting * pulled * np.sqrt(_LED if led else 1)
        severity = self._severity * (1 + _ZONE_STIFFENING * (variables.outranks @ (goals.weight * pulls)))
        solver.linear[:], solver.quadratic[:] = _ZONE_COST[0] * severity, _ZONE_COST[1] * severity
        self._load_input_limits(goals, now)
        solver.soft_low[:] = ((low - watched) / weights.error_scale)[variables.limited]
        solver.soft_high[:] = np.maximum(
            ((high - watched) / weights.error_scale)[variables.limited], solver.soft_low[0] + 1e-6
        )
        status = self._iterate() if self.warm else ""
        for damping in (0.0, *_DAMPINGS):
            if status != "ok":
                self.warm = False
                status = self._iterate(damping)
        self.warm = status == "ok"
        return status

    def _load_terminal_cost(self) -> None:
        """Anew only when the horizon's end, or what is asked there, has changed much."""
        solver, p, moves, count, end = self.solver, self._p, self._moves, self._count, self.solver.x[-1]
        asked = np.concatenate([p[name][-1] for name in ("tracking", "resting", "free")])
        if (
            self._tail_at
            and np.abs(end - self._tail_at[0]).max() < _RELINEARISE
            and (np.abs(asked - self._tail_at[1]) <= _RELINEARISE * asked).all()
        ):
            return
        self._tail_at, stage, seconds = (end.copy(), asked), solver.p[-1].copy(), self.lengths[-1]
        stage[self._layout.slices["seconds"]] = seconds
        slopes, of_lasting, by_state = self._linearise(end, 0, stage)
        lasting, size = len(of_lasting), len(end)
        of_all = np.vstack([of_lasting, np.eye(moves, moves + size) * p["moving"][-2][:, None]])
        steps = min(round(_TAIL_HORIZONS * self.edges[-1] / seconds), _MOST_TAIL_STEPS)
        # Moves have no residual and inputs no drift until a move is made, so those rows go.
        kept = np.r_[:lasting, lasting + 2 * moves : lasting + moves + size]
        try:
            weight = tail_weight(slopes[:, moves:], slopes[:, :moves], of_all[:, moves:], of_all[:, :moves], steps)
            gathered = expm(np.block([[by_state, np.eye(count)], [np.zeros((count, 2 * count))]]) * seconds)[
                :count, count:
            ]
            to_drift = block_diag(np.eye(lasting), gathered, np.eye(size - moves - count))
            weight = definite(to_drift.T @ weight[np.ix_(kept, kept)] @ to_drift)
        except (np.linalg.LinAlgError, ValueError):
            weight = np.full(1, np.nan)
        plain = np.diag(np.where(np.arange(len(kept)) < lasting, 1 + self._weights.response_time / seconds, 1e-12))
        solver.final_weight[:] = weight if np.isfinite(weight).all() else plain

    def _load_input_limits(self, goals: Goals, now: np.ndarray) -> None:
        variables, solver = self._variables, self.solver
        low, high = variables.shares(goals.input_low), variables.shares(goals.input_high)
        inside = bool(((low <= now) & (now <= high)).all())
        # In most cycles these are what they were.
        key = (low.tobytes(), high.tobytes(), goals.may_fall.tobytes(), goals.may_rise.tobytes())
        if inside and key == self._loaded_limits:
            return
        self._loaded_limits = key if inside else None
        movable = goals.may_fall | goals.may_rise
        self._p["free"][:] = np.vstack([self._free, [1]]) * movable
        # An interior-point solver needs some room between limits; a blocked move is multiplied by zero instead.
        solver.u_low[:] = self._cycles * np.where(goals.may_fall | ~movable, -variables.max_move, 0)
        solver.u_high[:] = self._cycles * np.where(goals.may_rise | ~movable, variables.max_move, 0)
        # An input outside its limits is walked back as fast as it may move.
        solver.x_low[:] = np.minimum(low, now + self._reach * goals.may_rise * 0.999) - 1e-7
        solver.x_high[:] = np.maximum(high, now - self._reach * goals.may_fall * 0.999) + 1e-7

    def _load_delays(self, inputs: np.ndarray, felt: np.ndarray, history: InputHistory, now: np.ndarray) -> None:
        variables, channels = self._variables, self._p["inputs"]
        for c in np.flatnonzero(history.delayed).tolist():
            decided, share = history.under_way(c)
            if (j := self._loops.get(c)) is None:
                channels[:-1, c] = decided + (1 - share) * inputs[self._timing.sources[c]]
            else:
                channels[:-1, c] = (decided - share * variables.low[j]) / variables.span[j]
            channels[-1, c] = channels[-2, c]
        loops = [self._loops[c] for c in self._direct]
        direct = (felt[self._direct] - variables.low[loops]) / variables.span[loops]
        self.solver.start[self._moves + self._count :] = np.append(now[self._line_loops], direct)

    def _iterate(self, damping: float = 0.0) -> str:
        solver, (iterations, tolerance, usable) = self.solver, self._algorithm
        if self.warm:
            solver.x[:] = self._shift @ solver.x
            solver.x[0] = solver.start
            solver.u[:] = solver.x[1:, : self._moves] - solver.x[:-1, : self._moves]
        else:
            solver.x[:], solver.u[:] = solver.start, 0
            iterations, tolerance = max(iterations, _COLD[0]), min(tolerance, _COLD[1])
        self._load_terminal_cost()
        outcome = solver.solve(iterations, tolerance, damping)
        return "ok" if outcome == "converged" or (outcome == "unconverged" and solver.last_step < usable) else outcome

    def planned_inputs(self) -> np.ndarray:
        return self._variables.low + self._variables.span * self.solver.x[1:, : self._moves]

    def predicted(self) -> np.ndarray:
        self._predict()
        return self._predicted.copy()
