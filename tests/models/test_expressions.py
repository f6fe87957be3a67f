import math
import subprocess

import casadi as ca
import numpy as np
import pytest
from hybridloop.identification import Options, identify
from hybridloop.identification.closures.formula import Formula
from hybridloop.identification.diagnosis.slots import slots_of, with_open_slots
from hybridloop.models import Experiment, ModelFile, predict
from hybridloop.models.expressions import ExpressionError, parse, parse_inequality
from hybridloop.models.onnx_import import OnnxFunction

from ..support import model_of, need_program


def value_of(text, **values):
    """Through symbols, as a fit has them, and through the text that the expression prints."""
    symbols = {name: ca.SX.sym("s") for name in values}
    assert parse(str(parse(text))) == parse(text)
    return float(ca.Function("f", [*symbols.values()], [parse(text).evaluate(symbols)]).call([*values.values()])[0])


def run(text, **columns):
    model = model_of(text)
    time = np.arange(float(len(next(iter(columns.values())))))
    return predict(model, Experiment.of(model.spec, time, columns), 0)


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("log10(u + 5)", 0.90309),
        ("ln(u + 5)", 2.07944),
        ("tan(u)", -0.14255),
        ("atan(u)", math.atan(3)),
        ("sinh(u) + 2 * cosh(u)", math.sinh(3) + 2 * math.cosh(3)),
        ("where(u > 1, 2, 3)", 2),
        ("interp(u, [0,1,2], [0,5,6])", 6),
    ],
)
def test_functions_in_a_prediction(text, right):
    y = run(f'[inputs]\nu = {{}}\n[outputs]\ny = {{ equals = "{text}" }}', u=[0, 3])["y"]
    assert y[-1] == pytest.approx(right, abs=1e-5)


@pytest.mark.parametrize(
    "condition",
    [
        "0 < a <= b",
        "a == b or a != 1 and b >= 1",
        "(a == b or a != 1) and b >= 1",
        "not a > 0 and b > 0",
        "not (a > 0 and not b > 0)",
        "not (-a > 0)",
        "((a + b) * 2 > (b)) or ((a) < 0)",
    ],
)
def test_conditions_agree_with_python(condition):
    for a in (-1, 0, 1):
        for b in (-1, 0, 1):
            assert value_of(f"where({condition}, 5, 7)", a=a, b=b) == (5 if eval(condition, {"a": a, "b": b}) else 7)


def test_a_models_own_names_win():
    values = {"tan": 1, "where": 2, "delay": 3, "not": 4, "and": 5, "or": 6}
    assert value_of("tan + where * delay - not + and / or", **values) == pytest.approx(3 + 5 / 6)
    assert value_of("where(not > 3 and and < or and not not - 1 > 9, tan(tan), where)", **values) == math.tan(1)


def test_interp_agrees_with_numpy():
    for x in (-9, -1, 0, 0.5, 2, 4, 9, math.nan):
        right = np.interp(x, [-1, 0.5, 4], [1e9, 3, 1e-9])
        assert value_of("interp(x, [-1, 1/2, 4], [1e9, k, 1e-9])", x=x, k=3) == pytest.approx(right, 1e-12, 0, True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("if_else(u > 1, 2, 3)", r"Write where\("),
        ("log2(u)", r"ln\(x\) / ln\(2\)"),
        ("LOG(u)", "natural logarithm, or log10"),
        ("pow(u, 2)", r"x\^y"),
        ("atan2(u, 2)", "The functions are"),
        ("2 * (u > 1)", "only in where"),
        ("where(u, 1, 2)", "a condition compares"),
        ("where(u > 1 && u < 2, 1, 2)", "joined by `and`"),
        ("where(u > 1, 2)", "three arguments"),
        ("interp(u, [0, 1], [1])", "2 points and 1 values"),
        ("interp(u, [0, 2, 1], [1, 2, 3])", "1 follows 2"),
        ("interp(u, [0, a], [1, 2])", "Write numbers"),
        ("interp(u, 0, 1)", "square brackets"),
        ("delay(2 * u, 1)", "name of an input"),
        ("delay(u, -1)", "0 or more"),
        ("where(" * 500 + "u" + " > 0, 1, 2)" * 500, "nests over"),
        ("where(" + "(" * 500 + "u > 0" + ")" * 500 + ", 1, 2)", "nests over"),
    ],
    ids=lambda text: text[:30],
)
def test_mistakes_get_a_remedy(text, message):
    with pytest.raises(ExpressionError, match=message):
        parse(text)


def test_an_inequality_may_hold_a_where():
    assert float(parse_inequality("5 >= where(a < 1, 2, 3)").evaluate({"a": ca.SX(0)})) == -3
    for text in ("a", "a == 1", "0 < a < 1", "a < 1 and a > 0"):
        with pytest.raises(ExpressionError, match="not one inequality"):
            parse_inequality(text)


def test_switching_names():
    assert parse("k * where(T > Tc or not a < 0, b, sign(c - d) * e)").switching_names == {"T", "Tc", "a", "c", "d"}


def test_conditions_tables_and_delays_are_no_slots():
    spec = ModelFile.parse("""[parameters]\nk = {}\n[inputs]\nu = {}\n[states]
    x = { rate = "where(2 * x > k, interp(u, [0, 1], [k, 2 * k]), delay(u, k))" }""")
    slots = slots_of(spec, True, [])
    assert [str(slot.part(spec)) for slot in slots[1:]] == ["interp(u, [0, 1], [k, 2 * k])", "delay(u, k)", "u"]
    assert {slot.name for slot in slots} < parse(with_open_slots(spec, slots).states["x"].rate).names


def rate_of(algebraics, rate):
    model = model_of(f'[inputs]\nk = {{}}\n[states]\nx = {{ rate = "{rate}" }}\n[algebraics]\n{algebraics}')
    both = ca.SX.sym("v", 2)
    return both, model.equations(both[0], both[1]).rates


def derivatives(both, value):
    def slopes(of, backward):
        rows = [ca.jtimes(of, both, seed, backward) for seed in ca.horzsplit(ca.SX.eye(of.numel() if backward else 2))]
        return ca.densify(ca.vertcat(*rows))

    first = [slopes(value, backward) for backward in (False, True)]
    second = [slopes(gradient, backward) for gradient in first for backward in (False, True)]
    return ca.Function("f", [both], [ca.vertcat(value, *first, *second)])


GUARDED = [
    ("", "where(x > 0, k * log(x) / x, k * x^2)"),
    ('a = { equals = "log(x) / x" }\nb = { equals = "k * a" }', "where(x > 0, b, k * x^2)"),
    ('a = { equals = "where(k > 0, k * log(x) / x, 0)" }', "where(x <= 0, k * x^2, where(k > 1, a, 2 * a))"),
    ('a = { residual = "exp(a * x) - x" }', "where(x > 0, k * a, k * x^2)"),
]


@pytest.mark.parametrize(("algebraics", "rate"), GUARDED)
def test_the_branch_not_taken_spoils_nothing(algebraics, rate):
    both, value = rate_of(algebraics, rate)
    x, k = both[0], both[1]
    for at, plain in ((-1, k * x**2), (0, k * x**2), (2, k * ca.log(x) / x)):
        np.testing.assert_allclose(derivatives(both, value)([at, 3]), derivatives(both, plain)([at, 3]), atol=1e-9)


def test_the_branch_not_taken_spoils_nothing_in_c(tmp_path):
    need_program("cc")
    function = derivatives(*rate_of(*GUARDED[1]))
    generator = ca.CodeGenerator("f.c")
    generator.add(function)
    generator.generate(f"{tmp_path}/")
    subprocess.run(["cc", "-O2", "-shared", "-fPIC", "f.c", "-o", "f.so", "-lm"], cwd=tmp_path, check=True)
    compiled = ca.external("f", str(tmp_path / "f.so"))
    np.testing.assert_array_equal(compiled([-1, 3]).full().ravel(), [3, *[-6, 1] * 2, *[6, -2, -2, 0] * 4])


def test_a_chain_of_branches_grows_no_faster_than_its_square():
    def size(length):
        links = [
            f'a{i + 1} = {{ equals = "where(x > {i}, log(a{i}), 1) + where(a{i} > k, 1 / a{i}, 2)" }}'
            for i in range(length)
        ]
        return ca.n_nodes(rate_of("\n".join(['a0 = { equals = "x" }', *links]), f"a{length}")[1])

    assert size(24) < 5 * size(12)


def test_a_vapour_pressure_is_switched_off_below_its_pole():
    text = """[inputs]\nT = {}\n[algebraics]\np = { equals = "where(T > 1205, 10^(2 - 2400/(T - 1200)), 0)" }
    [states]\nm = { rate = "-p", initial = 1 }"""
    np.testing.assert_allclose(run(text, T=[1250, 1210, 1199, 1190, 1200, 1250])["m"], 1)


@pytest.mark.parametrize("x", [1e-60, 1e-18, 1e-14, 1, 1e60])
def test_roots_are_exact_at_any_scale(x):
    for text, exponent in (("sqrt(x)", 0.5), ("x^0.3", 0.3), ("x^-1.5", -1.5), ("x^n", 0.7)):
        assert value_of(text, x=x, n=0.7) == pytest.approx(x**exponent, rel=1e-14, abs=0)


def test_pure_water_is_neutral():
    assert value_of("-log10((u + sqrt(u^2 + 4 * Kw)) / 2)", u=0, Kw=1e-14) == pytest.approx(7, abs=1e-12)


def test_a_negative_base_under_a_parameter():
    assert [value_of("x^n", x=-2, n=n) for n in (-1, 0, 1, 2, 3, 0.5)] == [-0.5, 1, -2, 4, -8, 0]
    assert [value_of("x^n", x=0, n=n) for n in (0, 0.5, 1, 2)] == [1, 0, 0, 0]


def test_a_whole_exponent_is_fitted_through_negative_bases():
    spec = ModelFile.parse("""[parameters]\nn = { guess = 2, min = 1, max = 3 }\n[inputs]\nu = {}
    [states]\nx = { rate = "(u^n - x) / 5" }\n[outputs]\ny = { equals = "x" }""")
    u, y = np.repeat([1, -2, 0.5, -1, 2, -1.5], 20), [1.0]
    for held in u[:-1]:
        y.append(held**2 + (y[-1] - held**2) * math.exp(-1 / 5))
    noisy = y + np.random.default_rng(0).normal(0, 0.01, len(u))
    log = Experiment.of(spec, np.arange(len(u)), {"u": u, "y": noisy})
    model = identify(spec, [log], Options(jobs=1)).model
    assert model.parameters["n"] == pytest.approx(2, abs=0.005)
    np.testing.assert_allclose(predict(model, log)["y"], y, atol=0.03)


def test_a_root_does_not_hide_nan():
    assert all(math.isnan(value_of(text, x=math.nan, n=0.5)) for text in ("sqrt(x)", "x^-0.5", "x^n"))


@pytest.mark.parametrize("text", ["sqrt(x0)", "x0^c0", "x0^c1", "x0^0.01", "x0^3"])
def test_an_exported_formula_has_the_same_powers(text):
    formula = Formula(text, ("a",), np.array([0.02, 2]), np.ones(2), box=(np.array([-3.0]), np.array([3.0])))
    points, x = np.array([[-2], [0], [1e-30], [2.0]]), ca.SX.sym("x")
    exported = ca.Function("f", [x], [OnnxFunction(formula.to_onnx(), "closure").symbolic(x)])
    np.testing.assert_allclose([float(exported(point)) for point in points], formula.predict(points), rtol=1e-12)
