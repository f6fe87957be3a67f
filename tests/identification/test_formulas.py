"""Formula closures and diagnosis."""

import json
from dataclasses import replace
from itertools import combinations

import casadi as ca
import numpy as np
import pytest
from hybridloop.identification import Options, diagnose, identify
from hybridloop.identification.closures.formula import Formula
from hybridloop.identification.closures.sparse import best_subsets
from hybridloop.models import Experiment, InputError, ModelFile, load_model
from hybridloop.models.expressions import parse
from hybridloop.models.model import Closure
from hybridloop.plant_adapters import read_experiments
from hybridloop.workflows import promote
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from ..support import hybridloop, write, write_log
from ..tank import TANK, scripted

CHAIN = """
[states]  # in series
A = { rate = "-0.3 * A" }
B = { rate = "0.3 * A - 0.1 * B" }
C = { rate = "0.1 * B" }
[outputs]
a = { equals = "A" }
b = { equals = "B" }
c = { equals = "C" }
"""


def chain_logs(folder, error):
    random, time = np.random.default_rng(0), np.linspace(0, 20, 25)

    def field(_, x):
        return np.array([-0.3 * x[0], 0.3 * x[0] - 0.1 * x[1], 0.1 * x[1]]) + error(*x)

    runs = [solve_ivp(field, (0, 20), random.uniform(1, 5, 3), t_eval=time, rtol=1e-8).y for _ in range(4)]
    return [
        write_log(folder / f"{i}.csv", time=time, **dict(zip("abc", run + random.normal(0, 0.03, run.shape))))
        for i, run in enumerate(runs)
    ]


def diagnosed(folder, capfd, error, *flags):
    assert (
        hybridloop(
            "diagnose", write(folder / "model.toml", CHAIN), *chain_logs(folder, error), "--json", "--jobs", 1, *flags
        )
        == 0
    )
    return json.loads(capfd.readouterr().out)


def test_the_wrong_equation_is_found_and_mended(tmp_path, capfd):
    found = diagnosed(tmp_path, capfd, lambda A, B, C: [0, -0.02 * A * C, 0], "--out", tmp_path / "better.toml")
    assert (found["outcome"], found["ranking"][0]["equation"]) == ("found", "B")
    better = ModelFile.load(tmp_path / "better.toml")
    assert "# in series" in better.text
    assert better.constants == {"correction1": pytest.approx(-0.02, rel=0.03)}
    assert parse(better.states["B"].rate).names == {"A", "B", "C", "correction1"}


def test_two_wrong_equations_are_found_and_none_where_none_is(tmp_path, capfd):
    found = diagnosed(tmp_path, capfd, lambda A, B, C: [0.1, 0, -0.03 * C])
    assert {finding["equation"] for finding in found["corrections"]} == {"A", "C"}
    found = diagnosed(tmp_path, capfd, lambda *_: 0)
    assert (found["outcome"], found["corrections"]) == ("none wrong", [])


def static(text, law, count=60):
    spec, random = ModelFile.parse(f"[inputs]\nu = {{}}\nv = {{}}\n{text}"), np.random.default_rng(0)
    u, v = random.uniform(0.5, 3, (2, count))
    return spec, [
        Experiment.of(spec, np.arange(float(count)), {"u": u, "v": v, "y": law(u, v) + random.normal(0, 0.003, count)})
    ]


def test_equations_that_the_data_cannot_tell_apart_and_protection():
    spec, runs = static(
        '[algebraics]\nz = { equals = "2 * u" }\n[outputs]\ny = { equals = "z + v" }', lambda u, v: 2 * u + v + u * v
    )
    assert diagnose(spec, runs, jobs=1).outcome == "undecided"
    found = diagnose(spec, runs, protect=["y"], jobs=1)
    assert (found.outcome, [finding.equation for finding in found.ranking]) == ("found", ["z"])
    with pytest.raises(InputError, match="no such equation"):
        diagnose(spec, runs, protect=["x"])


def test_a_correction_inside_an_equation():
    spec, runs = static('[outputs]\ny = { equals = "3 * u / (1 + u)" }', lambda u, v: 3 * u / (1 + u + 0.4 * v**2))
    (finding,) = diagnose(spec, runs, inner=True, jobs=1).corrections
    coefficient, term = finding.correction.split(" * ")
    assert (finding.added_to, float(coefficient), term) == ("1 + u", pytest.approx(0.4, rel=0.01), "v^2")


@pytest.mark.parametrize(
    ("family", "law", "most_constants"),
    [
        ("polynomial", lambda u, v: 2 * u * v - v**0.5, 2),
        ("power-law", lambda u, v: 2 * u**0.7 * v**-0.4, 3),
        ("symbolic", lambda u, v: 2 * u / (0.6 + u), 4),
        ("auto", lambda u, v: 2 * u * v, 1),
    ],
)
def test_each_family_finds_its_law_and_extrapolates(tmp_path, family, law, most_constants):
    spec, runs = static(
        '[outputs]\ny = { equals = "q", noise = 0.003 }\n[closures]\nq = { inputs = ["u", "v"] }', law, 200
    )
    done = identify(spec, runs, Options(family=family, jobs=1))
    done.save(tmp_path / "bundle")
    points, closure = np.array([[1.0, 2.0], [4.0, 3.5]]), load_model(tmp_path / "bundle").closures["q"]
    np.testing.assert_allclose(closure.function.reference(points), law(*points.T), rtol=0.02)
    assert len(done.tuned.fit.forms["q"].weights) <= most_constants, closure.description
    assert "error against size" in (tmp_path / "bundle" / "report.html").read_text()


def test_a_pole_is_refused_inside_the_range_and_fenced_off_outside():
    def with_pole_at(place):
        return Formula.of("c0 / (x0 + c1)", ("u",), np.array([1.0, -place])).screened(np.linspace(1, 2, 20)[:, None])

    assert with_pole_at(1.47) is None
    fenced = with_pole_at(2.5)
    onnx = Closure("q", ("u",), fenced.to_onnx(), (1.0,), (2.0,)).function
    np.testing.assert_allclose(onnx.reference(np.array([[1.5], [2.5]])), [-1, 1 / (2.2 - 2.5)])


def test_the_sparse_search_agrees_with_trying_every_subset():
    random = np.random.default_rng(1)
    columns, target = random.normal(size=(40, 9)) + random.normal(size=(40, 1)), random.normal(size=40)
    for size, (chosen, _, gain) in enumerate(best_subsets(columns.T @ columns, target @ columns, 3), 1):
        error, best = min((np.linalg.lstsq(columns[:, c], target)[1][0], list(c)) for c in combinations(range(9), size))
        assert (chosen, gain) == (best, pytest.approx(target @ target - error))


TEXTS = st.recursive(
    st.sampled_from(["a", "b", "2", "1e-05"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            ["({}) + ({})", "({}) - ({})", "({}) * ({})", "({}) / ({})", "({})^({})", "-({})", "max({}, {})"]
        ),
        inner,
        inner,
    ),
    max_leaves=6,
)


@given(TEXTS)
@settings(derandomize=True, max_examples=300, deadline=None)
def test_a_printed_expression_keeps_its_value(text):
    values = {"a": ca.SX(1.3), "b": ca.SX(0.7)}
    assert float(parse(str(parse(text))).evaluate(values)) == pytest.approx(
        float(parse(text).evaluate(values)), nan_ok=True
    )


def test_a_formula_is_swapped_in_for_a_network_under_control(tank):
    spec, time = ModelFile.parse(TANK + '[closures]\nq = { inputs = ["h"], family = "power-law" }'), np.arange(400.0)
    random = np.random.default_rng(0)
    feed = random.uniform(0.4, 1.5, 10).repeat(40)
    level = solve_ivp(lambda t, h: (feed[int(t)] - 0.75 * h**0.6) / 10, (0, 399), [1.0], t_eval=time, max_step=0.2).y[0]
    identify(
        spec, [Experiment.of(spec, time, {"u": feed, "y": level + random.normal(0, 0.003, 400)})], Options(jobs=1)
    ).save(tank / "formula")
    assert load_model(tank / "formula").closures["q"].family == "power-law"

    async def script(stand, wait):
        await wait(150)
        assert (await wait((promote, stand.settings, tank / "formula"))).in_use
        await wait(40)

    run = scripted(tank, script, "{ at = 0, set = { k = 0.75 } }")
    assert abs(run.cycles[-1].result.disturbances[0]) < 0.02
    assert run["true.h"][-20:].mean() == pytest.approx(1.5, abs=0.005)


def test_a_polynomial_is_found_whatever_the_units():
    spec, (run,) = static(
        '[outputs]\ny = { equals = "q" }\n[closures]\nq = { inputs = ["u", "v"] }', lambda u, v: u**2 - v**2
    )
    model = identify(spec, [replace(run, inputs=run.inputs * [1e3, 1e-4])], Options(family="polynomial", jobs=1)).model
    assert model.closures["q"].function.reference(np.array([[4e3, 1e-4]])) == pytest.approx(15, rel=0.01)


def test_a_sensors_offset_is_told_from_a_wrong_balance_and_a_short_log_decides_nothing(tmp_path):
    spec = ModelFile.parse(CHAIN)
    runs = read_experiments(spec, chain_logs(tmp_path, lambda *_: 0))
    (finding,) = diagnose(
        spec, [replace(run, outputs=run.outputs + np.array([0.3, 0, 0])) for run in runs], jobs=1
    ).corrections
    assert (finding.equation, float(finding.correction)) == ("a", pytest.approx(0.3, abs=0.02))
    short = read_experiments(spec, chain_logs(tmp_path, lambda A, B, C: [0, -0.1 * A * C, 0]))[0].take(slice(4))
    found = diagnose(spec, [replace(short, outputs=np.where([True, True, False], short.outputs, np.nan))], jobs=1)
    assert (found.outcome, found.corrections) == ("undecided", [])
