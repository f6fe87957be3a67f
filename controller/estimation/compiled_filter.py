"""One step of the extended Kalman filter as a single compiled call: for training, `estimate` and the service alike.

The equations are those of kalman.py. Here the sensors update the belief one after another, which needs no inverse,
and a missing one is masked, so that every step runs the same instructions.
"""

import casadi as ca
import numpy as np

from ...models.functions import Layout, Recurrence, is_number
from ...models.integration import symbolic_transition
from ...models.model_file import limits_of
from .disturbances import DisturbedModel
from .guard import FreeRun, impossible
from .inference import Inferences

# Above this size, matrix products as scalar instructions take longer to build than they save.
_MOST_SCALAR = 24
# Chance alone takes the running mean of squared corrections this high about once in a thousand steps.
_SURPRISED = 2.5
_STRAIN_MEMORY, _MOST_STRAIN, _QUICKEN, _RELAX = 0.9, 50, 1.3, 0.98
# Over this memory, corrections are one-sided if their mean is this share of their mean size. Noise gives about 0.15.
_LEAN_MEMORY, _ONE_SIDED = 0.97, 0.5
_ROUNDING = 1e-12  # A variance that falls by a smaller share has only been rounded: nothing was measured.

Parts = dict[str, ca.SX]


class CompiledFilter:
    """`carry` goes from step to step, `row` holds a step's data and noise levels, and `out` its results.

    `step` is `filter` and then `conclude`. They are apart for the steps whose belief another filter supplies.
    """

    def __init__(self, model: DisturbedModel, guarded: bool) -> None:
        self._model, self._guarded, spec = model, guarded, model.model.spec
        self._free, self._inferences = FreeRun(model, guarded), Inferences(model)
        size, count, outputs, channels = model.size, model.count, len(spec.outputs), len(spec.channels)
        extra, reported = size - count, len(model.reported)
        self.carry = Layout(
            mean=size, covariance=size**2, haste=extra, strain=extra, lean=extra, unrest=extra, trusted=outputs,
            last=outputs, free=self._free.size, leeway=count, inference=self._inferences.carry.size,
        )  # fmt: skip
        self.row = Layout(
            seconds=1, held=channels, inputs=channels, outputs=outputs, beyond=outputs, believed=outputs, given=count,
            drift=size, once=size, fading=extra, most_haste=extra, wavering_haste=1, noise=outputs, sizes=count,
            threshold=1,
        )  # fmt: skip
        judged = dict.fromkeys(("expected", "variance", "surprise", "rejected", "accepted", "noise", "change"), outputs)
        self._judged = Layout(**judged, wander=size, impossible=1)
        self.out = Layout(
            **judged, wander=size, impossible=1, values=reported, sd=reported, outside=len(spec.closures),
            implicit=len(spec.implicit), mean=size, spread=count, outputs=outputs, free=outputs, astray=1, failed=1,
            untried=len(model.inferred), untested=len(spec.inputs),
        )  # fmt: skip
        self._symbol = ca.SX if size <= _MOST_SCALAR else ca.MX
        filtering, concluding = self._filtering(), self._concluding()
        self.filter = Recurrence(filtering)
        carry, row = ca.MX.sym("carry", self.carry.size), ca.MX.sym("row", self.row.size)
        both = ca.MX.sym("both", self.row.size + self._judged.size)
        self.conclude = Recurrence(
            ca.Function(
                "conclude", [carry, both], concluding.call([carry, *ca.vertsplit(both, [0, row.numel(), both.numel()])])
            )
        )
        filtered, judgement = filtering(carry, row)
        self.step = Recurrence(ca.Function("step", [carry, row], concluding.call([filtered, row, judgement])))
        self.first_inference = self._inferences.first

    def _with_integration(self, body: ca.Function, of: str, needed: bool) -> ca.Function:
        """`body`, given as its last argument the states that the vector `of` has after the step."""
        model = self._model
        arguments = [ca.MX.sym(f"a{i}", body.numel_in(i)) for i in range(body.n_in() - 1)]
        vector, row = self.carry.symbols(arguments[0])[of], self.row.symbols(arguments[1])
        after = ca.MX.zeros(model.count)
        if needed and model.count:
            held = ca.vertcat(row["held"], vector[model.count :, 0])
            after = model.integrator.compiled(vector[: model.count], held, row["seconds"], row["sizes"])
        return ca.Function(of, arguments, body.call([*arguments, after]))

    def _filtering(self) -> ca.Function:
        sym = self._symbol.sym
        carry, row, advanced = sym("c", self.carry.size), sym("r", self.row.size), sym("x", self._model.count)
        old, data = self.carry.symbols(carry), self.row.symbols(row)
        mean, covariance, wander = self._predicted(old, data, advanced)
        judged, slopes = self._judgement(old, data, mean, covariance)
        moved, narrowed = _updated(mean, covariance, slopes, judged["accepted"] - judged["expected"], judged["noise"])
        count, seen = self._model.count, is_number(judged["surprise"])
        kept, stretched = _corrected(self._model, mean, moved, narrowed)
        new = old | {
            "mean": kept,
            "covariance": ca.vec(stretched),
            "trusted": ca.if_else(seen, ca.fabs(judged["surprise"]) > data["threshold"], old["trusted"]),
        }
        lost = (_diagonal(covariance) - _diagonal(narrowed))[count:, 0]
        new |= _hastened(old, data, (moved - mean)[count:, 0], lost, _diagonal(covariance)[count:, 0])
        wrong = impossible(self._model, moved, _diagonal(covariance), data["sizes"]) if self._guarded else 0
        results = [self.carry.join(new), self._judged.join(judged | {"wander": wander, "impossible": wrong})]
        return self._with_integration(
            ca.Function("filter", [carry, row, advanced], results, {"cse": True}), "mean", True
        )

    def _predicted(self, old: Parts, row: Parts, advanced: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
        """Disturbances hold during a step, and fade at its end."""
        model, seconds, fading = self._model, row["seconds"], row["fading"]
        count, size, decay = model.count, model.size, ca.exp(-row["seconds"] * row["fading"])
        advanced = ca.if_else(is_number(row["given"]), row["given"], advanced)
        mean = ca.vertcat(ca.if_else(seconds > 0, advanced, old["mean"][:count, 0]), decay * old["mean"][count:, 0])
        slopes = model.symbolic["rates"]((old["mean"] + mean) / 2, row["held"])[1]
        transition = ca.vertcat(
            symbolic_transition(ca.if_else(seconds > 0, slopes[:count, :] * seconds, 0)),
            ca.horzcat(self._symbol(size - count, count), ca.diag(decay) if size > count else self._symbol(0, 0)),
        )
        # A fading error's variance levels off, however long the step.
        gathering = ca.if_else(fading > 0, (1 - decay**2) / (2 * fading), seconds)
        wander = row["drift"] * ca.vertcat(ca.repmat(seconds, count, 1), gathering * old["haste"]) + row["once"]
        covariance = ca.mtimes(ca.mtimes(transition, ca.reshape(old["covariance"], size, size)), transition.T)
        return mean, _symmetric(covariance + ca.diag(wander)) if size else covariance, wander

    def _judgement(self, old: Parts, row: Parts, mean: ca.SX, covariance: ca.SX) -> tuple[Parts, ca.SX]:
        outputs, (low, high) = row["outputs"], limits_of(self._model.model.spec.outputs)
        expected, slopes = self._model.symbolic["outputs"](mean, row["inputs"])
        relative = ca.DM([table.relative_noise for table in self._model.model.spec.outputs.values()])
        noise = ca.sqrt(row["noise"] ** 2 + (relative * ca.if_else(is_number(outputs), outputs, expected)) ** 2)
        low, high = ca.if_else(row["beyond"] < 0, outputs, low), ca.if_else(row["beyond"] > 0, outputs, high)
        saturated = (outputs >= high) * (expected >= high) + (outputs <= low) * (expected <= low)
        variance = _variances(slopes, covariance)
        surprise = ca.if_else(saturated, np.nan, (outputs - expected) / ca.sqrt(variance + noise**2))
        # Once is an outlier; twice running is a change in the process.
        rejected = (ca.fabs(surprise) > row["threshold"]) * (1 - old["trusted"]) * (1 - row["believed"])
        change = ca.fmin(ca.fmax(expected, low), high) - ca.fmin(ca.fmax(old["last"], low), high)
        return {
            "expected": expected,
            "variance": variance,
            "surprise": surprise,
            "rejected": rejected,
            "accepted": ca.if_else(rejected + saturated, np.nan, outputs),
            "noise": noise,
            "change": ca.if_else((row["seconds"] > 0) * is_number(old["last"]), change, 0),
        }, slopes

    def _concluding(self) -> ca.Function:
        model, sym = self._model, self._symbol.sym
        carry, row, judgement = sym("c", self.carry.size), sym("r", self.row.size), sym("j", self._judged.size)
        old, data, judged = self.carry.symbols(carry), self.row.symbols(row), self._judged.symbols(judgement)
        mean, covariance, advanced = (
            old["mean"],
            ca.reshape(old["covariance"], model.size, model.size),
            sym("x", model.count),
        )
        outputs = model.symbolic["outputs"](mean, data["inputs"])[0]
        values, slopes, outside, implicit = model.symbolic["report"](mean, data["inputs"])
        sd = ca.sqrt(ca.fabs(_variances(slopes, covariance + ca.sparsify(ca.DM(model.doubt)))))
        free, free_outputs, leeway, astray = self._free.follow(old, data, judged, advanced)
        # A correction was learned with its output hidden. What that output's own samples put down to its sensor's
        # error is the very misfit that the correction removes, and must not count twice.
        of_inferred = ca.DM([0.0] * model.count + [float(name in model.inferred) for name in model.names])
        filtered = model.symbolic["outputs"](mean * (1 - of_inferred), data["inputs"])[0] if model.inferred else outputs
        inference, values, sd, untried, untested = self._inferences.function(
            old["inference"], data["seconds"], data["inputs"], judged["accepted"], free_outputs, filtered, values, sd
        )
        total = sum(ca.sum1(part) for part in (mean, _diagonal(covariance), outputs))
        out = judged | {
            "values": values, "sd": sd, "outside": outside, "implicit": implicit, "mean": mean, "outputs": outputs,
            "spread": _diagonal(covariance)[: model.count, 0], "free": free_outputs, "astray": astray,
            "failed": 1 - (ca.fabs(total) < np.inf), "untried": untried, "untested": untested,
        }  # fmt: skip
        new = old | {"last": outputs, "free": free, "leeway": leeway, "inference": inference}
        body = ca.Function(
            "conclude", [carry, row, judgement, advanced], [self.carry.join(new), self.out.join(out)], {"cse": True}
        )
        return self._with_integration(body, "free", bool(self._free.size))


def _updated(mean: ca.SX, covariance: ca.SX, slopes: ca.SX, errors: ca.SX, noise: ca.SX) -> tuple[ca.SX, ca.SX]:
    moved = mean
    for index in range(errors.numel() if mean.numel() else 0):
        seen = is_number(errors[index])
        slope = ca.if_else(seen, slopes[index, :], 0)
        shared = ca.mtimes(covariance, slope.T)
        gain = shared * ca.if_else(seen, 1 / (ca.fmax(ca.mtimes(slope, shared), 0) + noise[index] ** 2), 0)
        moved = moved + gain * ca.if_else(seen, errors[index] - ca.mtimes(slope, moved - mean), 0)
        covariance = _symmetric(covariance - ca.mtimes(gain, shared.T))
    return moved, covariance


def _corrected(model: DisturbedModel, mean: ca.SX, moved: ca.SX, covariance: ca.SX) -> tuple[ca.SX, ca.SX]:
    """Within its limits. The model's `factors` move as their logarithms would, and their deviations go with them."""
    kept, ratios = ca.fmin(ca.fmax(moved, model.low), model.high), type(mean).ones(model.size)
    for place, own in model.factors.items():
        before = own + ca.fmin(ca.fmax(mean[place], model.low[place]), model.high[place])
        after = before * ca.exp((moved[place] - mean[place]) / before) - own
        kept[place] = ca.fmin(ca.fmax(after, model.low[place]), model.high[place])
        ratios[place] = (own + kept[place]) / before
    return kept, covariance * ca.mtimes(ratios, ratios.T) if model.factors else covariance


def _hastened(old: Parts, row: Parts, corrections: ca.SX, expected: ca.SX, variances: ca.SX) -> Parts:
    """A disturbance that keeps being corrected by more than the filter expects gets to drift faster.

    What the model gets wrong then lands there, instead of in the hidden states. Corrections that go to and fro are
    noise or the loop's own swing, which haste would feed, so they earn no more than `wavering_haste`.
    """
    measured = (expected > _ROUNDING * variances) * (row["seconds"] > 0)
    strain = _STRAIN_MEMORY * old["strain"] + (1 - _STRAIN_MEMORY) * ca.fmin(corrections**2 / expected, _MOST_STRAIN)
    factor = ca.if_else(strain > _SURPRISED, _QUICKEN, ca.if_else(strain < 1, _RELAX, 1))
    surprise = corrections / ca.sqrt(expected)
    lean, unrest = _LEAN_MEMORY * old["lean"] + surprise, _LEAN_MEMORY * old["unrest"] + ca.fabs(surprise)
    calmed = ca.fmax(old["haste"] / _QUICKEN, row["wavering_haste"])
    wavering = (strain > _SURPRISED) * (ca.fabs(lean) < _ONE_SIDED * unrest)
    most = ca.fmin(row["most_haste"], ca.if_else(wavering, calmed, ca.inf))
    new = {"strain": strain, "lean": lean, "unrest": unrest, "haste": ca.fmin(ca.fmax(old["haste"] * factor, 1), most)}
    return {name: ca.if_else(measured, value, old[name]) for name, value in new.items()}


def _symmetric(matrix: ca.SX) -> ca.SX:
    return ca.triu2symm(ca.triu(matrix))


def _diagonal(matrix: ca.SX) -> ca.SX:
    return ca.densify(ca.diag(matrix)) if matrix.numel() else type(matrix)(0, 1)


def _variances(slopes: ca.SX, covariance: ca.SX) -> ca.SX:
    if not slopes.numel():
        return type(slopes).zeros(slopes.size1())
    return ca.densify(ca.sum2(ca.mtimes(slopes, covariance) * slopes))
