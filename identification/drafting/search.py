"""Chooses an output's structure. Of two structures, the larger stands only if it predicts held-out data better.

It grows first on any gain, since one input's effect may show clearly only once another's is explained. Then all that
does not gain more than its standard error, and than chance would, is taken out again. Last, a model
that keeps every input and shrinks the gains competes with what is left, as a choice among weak inputs is largely luck.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .fitting import FLOOR, Fit, Fitter
from .records import FOLDS, Samples
from .structure import EARLY, SHORTEST_LAG, Dynamics, Path, Structure, Term, bends, curves, size, with_path

# In the logarithm of the held-out mean square: the least that a state or a number must gain, and a closure.
_PRICE, _CLEAR = 0.01, 0.1
_BLOCKS = 12  # for the standard error of a gain
_GLANCE, _SETTLE = 2, 15  # steps of a fit: enough to rank it, and enough to finish it
# These bound the time of a search, and the size of its result.
_FINALISTS, _NEW_INPUTS, _MOST_ROUNDS, _MOST_STATES, _MOST_LAGS = 4, 3, 30, 8, 4
_SCANNED_DELAYS = 30
_SAMPLES_A_NUMBER = 4
_RIDGES = (1.0, 4.0, 16.0, 64.0)  # Gains are then expected to be about 1, 1/2, 1/4 or 1/8.


@dataclass(frozen=True)
class Candidate:
    fit: Fit
    errors: np.ndarray  # held out; NaN where a sample set a start

    @property
    def squares(self) -> np.ndarray:
        return self.errors**2 + FLOOR

    @property
    def error(self) -> float:
        return float(np.sqrt(np.nanmean(self.squares)))


@dataclass(frozen=True)
class Chosen:
    fitter: Fitter
    linear: Candidate
    curved: Candidate | None  # with a curve on the output as well, if that is clearly better
    proven: frozenset[int]  # the inputs that earned a place by themselves


def choose(samples: Samples, inputs: Collection[int], may_lead: Collection[int]) -> Chosen:
    """`may_lead` are the inputs whose effect may show in their own row."""
    search = _Search(samples, inputs, may_lead)
    best = search.climbed(search.tried((), 1.0, 0), search.growth, strict=False)
    best = search.climbed(search.rounded(best), search.revisions, strict=True)
    proven = frozenset(term.input for path in best.fit.structure for term in path.terms)
    if (shrunk := search.shrunk(best.fit, proven)) and search.stands(shrunk, best):
        best = shrunk
    curved = None
    if best.fit.structure:
        curved = Candidate(best.fit, search.fitter.held_out(best.fit, bends(samples.values - best.fit.residuals)))
    return Chosen(search.fitter, best, curved if curved and search.clearly(curved, best) else None, proven)


class _Search:
    def __init__(self, samples: Samples, inputs: Collection[int], may_lead: Collection[int]) -> None:
        self.samples, self.inputs, self.may_lead, self.fitter = samples, inputs, may_lead, Fitter(samples)
        rows = samples.rows
        self._delays = np.unique(np.geomspace(1, rows.longest_delay + 1, _SCANNED_DELAYS).round().astype(int)) - 1
        lags = np.geomspace(2 * SHORTEST_LAG, rows.longest_lag / 2, int(np.log2(rows.longest_lag)) + 1).tolist()
        self._bank = [Dynamics("lags", 1, (lag,)) for lag in lags]
        self._bank += [Dynamics("oscillation", 2, (lag,), 0.3) for lag in lags[1:]]
        self._bank = [dynamics for dynamics in self._bank if dynamics.fades_within(rows.longest_lag)]
        self._bank.append(Dynamics("integrator", 1, ()))

    def tried(self, structure: Structure, noise: float, steps: int) -> Candidate:
        fit = self.fitter.fitted(structure, noise, steps)
        return Candidate(fit, self.fitter.held_out(fit))

    def clearly(self, new: Candidate, old: Candidate) -> bool:
        folds = (self.samples.folds * FOLDS // (self.samples.folds[-1] + 1) == fold for fold in range(FOLDS))
        everywhere = all(np.nansum(new.squares[held]) < np.nansum(old.squares[held]) for held in folds)
        return everywhere and 2 * np.log(old.error / new.error) > _CLEAR

    def _merit(self, new: Candidate, old: Candidate, strict: bool) -> float:
        """Positive if `new` should replace `old`."""
        growth = _growth(new.fit.structure, old.fit.structure)
        bending = curves(new.fit.structure) - curves(old.fit.structure)
        if bending > 0 and not self.clearly(new, old):
            return -np.inf
        # Chance alone lets a number gain the share of one independent error.
        chance = 1 / (new if growth > 0 else old).fit.independent
        price = max(_PRICE, chance if strict else chance / 2) * abs(growth)
        if strict:
            price = max(price, _standard_error(new, old))
        merit = float(2 * np.log(old.error / new.error) - np.sign(growth) * price - (0 if growth else _PRICE))
        if merit > 0 and _count(new) > _count(old) and not self._explains_news(new.fit, old.fit):
            return -np.inf
        if merit <= 0 and _count(new) < _count(old) and strict and not self._explains_news(old.fit, new.fit):
            return _PRICE
        return merit

    def _explains_news(self, larger: Fit, smaller: Fit) -> bool:
        """An input can match a slow drift by chance, but not the changes from sample to sample as well.

        Those are nearly independent, so Schwarz's criterion applies to them.
        """
        numbers = max(_growth(larger.structure, smaller.structure), 1)
        return self._passes_schwarz(larger, smaller, larger.persistence, numbers)

    def _passes_schwarz(self, larger: Fit, smaller: Fit, persistence: float, numbers: float) -> bool:
        before, after = (self.fitter.news(fit, persistence) for fit in (smaller, larger))
        count = len(self.samples)
        return bool(count * np.log(before / after) > numbers * np.log(count))

    def climbed(self, best: Candidate, moves: Callable[[Fit], Iterator[Structure]], strict: bool) -> Candidate:
        left, hopeless = set[frozenset[object]](), set[frozenset[object]]()
        for _ in range(_MOST_ROUNDS):
            left.add(now := _outline(best.fit.structure))
            noise, old = best.fit.noise, best
            structures = [one for one in dict.fromkeys(moves(best.fit)) if self._allowed(one)]
            structures = [one for one in structures if _outline(one) ^ now not in hopeless]
            glances = [self.tried(one, noise, _GLANCE) for one in structures]
            merits = np.array([self._merit(one, old, strict) for one in glances])
            ranks = np.argsort(-merits, kind="stable")
            # A change that has failed waits until the others are used up, which saves most of the time.
            waiting = bool(hopeless)
            hopeless |= {_outline(structures[i]) ^ now for i in ranks[_FINALISTS:] if merits[i] < 0}
            settled = [self.tried(glances[i].fit.structure, glances[i].fit.noise, _SETTLE) for i in ranks[:_FINALISTS]]
            settled = [one for one in settled if self._allowed(one.fit.structure)]
            fresh = [one for one in settled if _outline(one.fit.structure) not in left or one.error < old.error]
            best = max(fresh, key=lambda one: self._merit(one, old, strict), default=old)
            if self._merit(best, old, strict) <= 0:
                if not waiting:
                    return old
                best, hopeless = old, set()
        return best

    def _allowed(self, structure: Structure) -> bool:
        # Two integrators could not be told apart by an estimator.
        return (
            sum(path.dynamics.integrates for path in structure) <= 1
            and all(path.dynamics.fades_within(self.samples.rows.longest_lag) for path in structure)
            and sum(path.dynamics.order for path in structure) <= _MOST_STATES
            and size(structure) * _SAMPLES_A_NUMBER <= len(self.samples)
            and all(len({term.input for term in path.terms}) == len(path.terms) for path in structure)
        )

    def rounded(self, best: Candidate) -> Candidate:
        """Dead times become whole rows, which is as fine as `identify` sees them."""
        self.fitter.whole_delays = True
        for p, path in enumerate(best.fit.structure):
            for t, term in enumerate(path.terms):
                now = best.fit.structure
                options = {
                    with_path(now, p, now[p].with_term(t, replace(now[p].terms[t], delay=float(whole(term.delay)))))
                    for whole in (np.floor, np.ceil)
                }
                tried = (self.tried(one, best.fit.noise, _SETTLE) for one in options)
                best = min(tried, key=lambda one: one.fit.variance)
        return best

    def shrunk(self, fit: Fit, proven: Collection[int]) -> Candidate | None:
        """The inputs that were left out join the strongest stable path, at the dead time of its strongest input."""
        structure, rest = fit.structure, [source for source in self.inputs if source not in proven]
        if not rest or len(self.inputs) < 2:
            return None

        def joined(path: Path, delay: float) -> Path:
            return replace(path, terms=(*path.terms, *(Term(source, float(max(delay, 0))) for source in rest)))

        if stable := [p for p, path in enumerate(structure) if not path.dynamics.integrates]:
            p = max(stable, key=lambda p: self.fitter.effect(structure[p], fit.gains[p]).std())
            host = joined(structure[p], structure[p].terms[np.abs(fit.gains[p][:, 0]).argmax()].delay)
        else:
            p, lags = len(structure), [dynamics for dynamics in self._bank if dynamics.kind == "lags"]
            hosts = (joined(Path(one, ()), d) for one in lags for d in self._delays if d <= one.residence)
            host = min(hosts, key=lambda path: self.fitter.solved((*structure, path), fit.noise).variance)
        options = [with_path(structure, p, replace(host, ridge=ridge)) for ridge in _RIDGES]
        tried = [self.tried(one, fit.noise, _SETTLE) for one in options if self._allowed(one)]
        return min(tried, key=lambda one: one.error, default=None)

    def stands(self, shrunk: Candidate, selected: Candidate) -> bool:
        """The folds chose `selected` from many, and so flatter it. It loses a tie, if it leaves much unexplained."""
        new, old = shrunk.fit, selected.fit
        return bool(
            2 * np.log(shrunk.error / selected.error) < _standard_error(shrunk, selected)
            and np.log(old.variance / new.variance) > _CLEAR
            and self._passes_schwarz(new, old, old.persistence, size(new.structure) - size(old.structure))
        )

    def growth(self, fit: Fit) -> Iterator[Structure]:
        yield from self._additions(fit)
        yield from self.revisions(fit)

    def _additions(self, fit: Fit) -> Iterator[Structure]:
        """The inputs that best explain what is left: through a path that is there, and through one of their own."""
        structure = fit.structure
        design = np.vstack([fit.design, self.fitter.slopes(fit)])
        whitened = np.linalg.solve(np.linalg.cholesky(design @ design.T + fit.noise * np.eye(len(design))), design)
        residuals = fit.residuals - whitened @ fit.residuals @ whitened
        places = self.samples.places.round().astype(int)
        earlier = places - np.minimum(self._delays[:, None], self.samples.at.round().astype(int)).clip(max=places)

        def scanned(dynamics: Dynamics, source: int) -> tuple[float, Term]:
            columns = np.concatenate(self.fitter.on_rows(dynamics, Term(source)))[earlier]
            columns -= columns.mean(axis=1, keepdims=True)
            new = (columns**2).sum(axis=1) - ((columns @ whitened.T) ** 2).sum(axis=1)
            explained = (columns @ residuals) ** 2 / (new + fit.noise)
            return float(explained.max()), Term(source, float(self._delays[explained.argmax()]))

        shared, own = [], []
        for source in self.inputs:
            for p, path in enumerate(structure):
                if all(term.input != source for term in path.terms):
                    explained, term = scanned(path.dynamics, source)
                    shared.append((explained, with_path(structure, p, replace(path, terms=(*path.terms, term)))))
            for kind in ("lags", "oscillation", "integrator"):
                scans = [(*scanned(dynamics, source), dynamics) for dynamics in self._bank if dynamics.kind == kind]
                for explained, term, dynamics in sorted(scans, key=lambda scan: -scan[0])[:1]:
                    own.append((explained, (*structure, Path(dynamics, (term,)))))
        for found, count in ((shared, _NEW_INPUTS), (own, 2 * _NEW_INPUTS)):
            yield from (one for _, one in sorted(found, key=lambda pair: -pair[0])[:count])

    def revisions(self, fit: Fit) -> Iterator[Structure]:
        structure = fit.structure
        for p, path in enumerate(structure):
            yield from (with_path(structure, p, other) for other in self._reshaped(path))
            for t, term in enumerate(path.terms):
                yield from (with_path(structure, p, path.with_term(t, other)) for other in self._varied(term, path))
                without = path.with_term(t)
                yield with_path(structure, p, without)
                if without.terms and not self.fitter.whole_delays:
                    faster = Dynamics("lags", 1, (max(path.dynamics.residence / 2, 1.0),))
                    yield with_path(structure, p, without, Path(faster, (replace(term, kick=False),)))
            for q, other in enumerate(structure):
                if q != p:
                    kicks = other.dynamics.order > 1
                    guests = [replace(term, kick=term.kick and kicks) for term in path.terms]
                    terms = {term.input: term for term in (*guests, *other.terms)}
                    yield with_path(with_path(structure, q, replace(other, terms=tuple(terms.values()))), p)

    def _varied(self, term: Term, path: Path) -> Iterator[Term]:
        if path.dynamics.order > 1:
            yield replace(term, kick=not term.kick)
            if not term.kick and term.delay > 0:  # An inverse response is easily taken for a dead time.
                yield replace(term, kick=True, delay=term.delay // 3)
        if term.delay != 0:
            yield replace(term, delay=0.0)
        if 0 <= term.delay < 1 and term.input in self.may_lead:
            yield replace(term, delay=EARLY)
        if self.fitter.whole_delays:
            yield replace(term, curve=() if term.curve else (0.0, 0.0))
            yield from (replace(term, delay=term.delay + rows) for rows in (-1, 1) if term.delay + rows > 0)

    def _reshaped(self, path: Path) -> Iterator[Path]:
        """Other dynamics that take about as long."""
        old, longest = path.dynamics, self.samples.rows.longest_lag
        time = longest if old.integrates else old.residence

        def lags(*values: float) -> tuple[float, ...]:
            return tuple(min(max(value, SHORTEST_LAG), longest) for value in values)

        orders = {1, 2, old.order - 1, old.order + 1} & set(range(1, _MOST_LAGS + 1))
        shapes = [Dynamics("lags", order, lags(time / order)) for order in sorted(orders)]
        shapes += [Dynamics("pair", 2, lags(0.2 * time, 0.8 * time)), Dynamics("oscillation", 2, lags(time / 1.4), 0.7)]
        if old.integrates or time > longest / 10:
            first = min(old.lags) if old.order > 1 else 2.0
            shapes += [Dynamics("integrator", 1, ()), Dynamics("integrator", 2, lags(first))]
        for new in shapes:
            if (new.kind, new.order) != (old.kind, old.order):
                yield Path(new, tuple(replace(term, kick=term.kick and new.order > 1) for term in path.terms))
                if old.order == 1 and new.kind != "lags" and new.order == 2 and len(path.terms) == 1:
                    term = path.terms[0]
                    yield Path(new, (replace(term, kick=True, delay=term.delay // 3),))


def _standard_error(new: Candidate, old: Candidate) -> float:
    """Of the difference in the logarithms of their held-out mean squares."""
    shares = old.squares / np.nansum(old.squares) - new.squares / np.nansum(new.squares)
    blocks = [np.nansum(block) for block in np.array_split(shares, _BLOCKS)]
    return float(np.std(blocks, ddof=1) * np.sqrt(_BLOCKS))


def _growth(new: Structure, old: Structure) -> float:
    """A further term counts for more if its dead time is long, as it was picked from more that might have fitted."""
    after, before = ([max(term.delay, 0) for path in one for term in path.terms] for one in (new, old))
    picked = np.log1p(after).sum() - np.log1p(before).sum() if len(after) != len(before) else 0.0
    return float(size(new) - size(old) + picked)


def _count(candidate: Candidate) -> int:
    return sum(len(path.terms) for path in candidate.fit.structure)


def _outline(structure: Structure) -> frozenset[object]:
    """A structure without its numbers, by which the search knows that it has come full circle."""
    return frozenset(
        (path.dynamics.kind, path.dynamics.order, term.input, term.kick, len(term.curve), round(term.delay))
        for path in structure
        for term in path.terms
    )
