import numpy as np
import pytest
from hybridloop.identification.closures.network import Link, Network
from hybridloop.models import Model, ModelFile
from hybridloop.models.model import Closure
from hybridloop.models.run_warnings import run_warnings

from ..support import model_of

U = np.array([[-2.0], [-1], [0], [1], [2], [3]])
NO_STATES = np.zeros((6, 0))


def static(equation, extra=""):
    return model_of(f'[inputs]\nu = {{}}\n[outputs]\ny = {{ equals = "{equation}" }}\n{extra}')


def test_only_the_equation_where_a_value_is_lost_is_named():
    model = static("2 * mean", '[algebraics]\nmean = { equals = "(u - 1) / log(u)" }')
    (warning,) = run_warnings(model, NO_STATES, np.array([[-2.0], [-1], [1], [1], [2], [3]]))
    assert warning.startswith("mean is not finite in 4 of 6 rows")


def test_a_lost_state_is_blamed_on_its_rate_or_else_named():
    model = model_of('[inputs]\nu = {}\n[states]\nx = { rate = "1 / u" }\n[outputs]\ny = { equals = "x" }')
    states = np.array([[1.0]] * 3 + [[np.nan]] * 3)
    (warning,) = run_warnings(model, states, U)
    assert warning.startswith("The rate of x is not finite in 1 of 6 rows")
    (warning,) = run_warnings(model, states, U + 5)
    assert "3 of 6 rows (50 %), first x in row 4" in warning


def test_a_residual_with_no_root_is_named_and_not_what_follows_from_it():
    extra = '[algebraics]\nz = { residual = "square + 1 + u" }\nsquare = { equals = "z^2" }'
    (warning,) = run_warnings(static("z", extra), NO_STATES, np.array([[-5.0]] * 4 + [[3.0]] * 2))
    assert warning.startswith("z is not finite in 2 of 6 rows")


@pytest.mark.parametrize("equation", ["u^n", "1 + u^(1/3)", "sqrt(u) + sqrt(u)"])
@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_a_negative_base_is_named(equation, scale):
    spec = ModelFile.parse(f'[parameters]\nn = {{}}\n[inputs]\nu = {{}}\n[outputs]\ny = {{ equals = "{equation}" }}')
    (warning,) = run_warnings(Model(spec, {"n": 1.1}), NO_STATES, U * scale)
    assert "In y, the base u of" in warning
    assert "2 of 6 rows (33.3 %)" in warning


@pytest.mark.parametrize("equation", ["u^2", "u^two", "sign(u) * sqrt(abs(u))", "max(u, 0)^1.5", "max(u, 0) * u^0.5"])
def test_a_base_that_changes_nothing_is_not(equation):
    assert run_warnings(static(equation, "[constants]\ntwo = 2"), NO_STATES, U) == []


@pytest.mark.parametrize(
    ("keys", "levels"), [("", [1, 0.5, -0.002]), (", initial = 1", [-1e-9, 0, -1e-8]), (", min = 0", [1, 0, -0.1])]
)
def test_noise_below_an_empty_tank_is_no_finding(keys, levels):
    model = model_of(f'[states]\nh = {{ rate = "-sqrt(h)"{keys} }}')
    assert run_warnings(model, np.array(levels, float)[:, None], np.zeros((3, 0))) == []


def test_the_share_outside_the_training_range_counts_offsets_and_names_the_input():
    spec = ModelFile.parse(
        '[constants]\nc = 0\n[inputs]\nu = {}\n[outputs]\ny = { equals = "q" }\n[closures]\nq = { inputs = ["u", "c"] }'
    )
    network = Network.fresh(("u", "c"), np.array([[0.0, 0], [1, 1]]), Link(0.5, 1.0, -np.inf, np.inf), 2, 0.5, 0)
    model = Model(spec, closures={"q": Closure("q", ("u", "c"), network.to_onnx(), (-1.9, 0), (1, 1))})
    (warning,) = run_warnings(model, NO_STATES, U)
    assert "q is outside its training range in 2 of 6 rows (33.3 %): u runs from -2 to 3, and was trained" in warning
    assert "c runs" not in warning
    (warning,) = run_warnings(model, NO_STATES, U, {"c": np.array([2.0, 0, 0, 0, 0, 0])})
    assert "3 of 6 rows" in warning
    assert "c runs from 0 to 2" in warning
