import casadi as ca
import numpy as np
import pytest
from hybridloop.models import InputError, ModelFile
from hybridloop.models.expressions import ExpressionError, parse

from ..support import EXAMPLES, LAG, edit, hybridloop, write_log


def value_of(text, **values):
    return float(parse(text).evaluate({name: ca.SX(value) for name, value in values.items()}))


@pytest.mark.parametrize(
    "text",
    [
        "-a**2",
        "2**-a",
        "a**b**0.5",
        "a - b - 1",
        "a / b / 2 * 3",
        "-(a + b) * -b",
        "1e-3 * a + .5",
        "max(a, b, 1) - abs(-a)",
    ],
)
def test_arithmetic_agrees_with_python(text):
    expected = eval(text, {"a": 1.7, "b": 2.3})
    assert value_of(text, a=1.7, b=2.3) == pytest.approx(expected, rel=1e-12)
    assert value_of(text.replace("**", "^"), a=1.7, b=2.3) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').system('true')",
        "a.real",
        "a[0]",
        "a if b else 1",
        "lambda: 1",
        "a < b",
        "a % 2",
        "2a",
        "",
        "(a",
        "min(a)",
    ],
)
def test_python_is_no_expression(text):
    with pytest.raises(ExpressionError):
        parse(text)


def test_long_sums_are_fine_and_deep_nesting_is_refused():
    assert value_of(" + ".join(["a"] * 20_000), a=1) == 20_000
    assert value_of("(" * 90 + "a" + ")" * 90, a=2) == 2
    with pytest.raises(ExpressionError, match="nests over"):
        parse("(" * 5000 + "a" + ")" * 5000)


@pytest.mark.parametrize("text", ["sqrt(x)", "sign(x) * sqrt(abs(x))", "x^0.3", "abs(x)^n", "x^1.5"])
@pytest.mark.parametrize("at", [0.0, -1e-3, 1e-300])
def test_roots_have_finite_derivatives_at_zero(text, at):
    x, n = ca.SX.sym("x"), ca.SX.sym("n")
    value, both = parse(text).evaluate({"x": x, "n": n}), ca.vertcat(x, n)
    parts = ca.Function("f", [both], [value, *ca.hessian(value, both)])([at, 0.5])
    assert all(np.isfinite(part.full()).all() for part in parts)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("(u - a + load)", "(u - a + lode)", ["line 7", "states.a.rate", "'lode'", "Did you mean 'load'"]),
        ("initial = 5", "intial = 5", ["line 7", "unknown key", "'initial'"]),
        (
            "[outputs]",
            '[algebraics]\np = { equals = "q" }\nq = { equals = "p + 1" }\n[outputs]',
            ["circular", "p", "q"],
        ),
        ('"(2 * a - b) / 10"', "\"__import__('os').getcwd()\"", ["line 8", "not an allowed function"]),
        ("min = 0, max = 10", "min = 20, max = 10", ["line 5", "inputs.u", "min (20) must be below max (10)"]),
        ("load = 0.0", 'load = "0.0"', ["constants.load", "a number, with no quotes"]),
        ("load = 0.0", "load = 0,5", ["line 3", "decimal point"]),
        ("load = 0.0", "load = nan", ["finite"]),
        ("y = {", "a = {", ["outputs.a", "already used in [states]"]),
        ("[outputs]", '[algebraics]\nz = { residual = "a - 1" }\n[outputs]', ["algebraics.z", "index 1"]),
        ("[constants]", "format = 2\n[constants]", ["newer", "Upgrade"]),
        ("[constants]\nload = 0.0", "[closures]\nload = {}", ["load must be fitted first", "identify"]),
    ],
)
def test_a_wrong_model_exits_2_with_place_and_remedy(lag, capfd, old, new, expected):
    model, log = edit(lag / "plant.toml", old, new), write_log(lag / "log.csv", time=[0, 1], u=[1, 1])
    assert hybridloop("predict", model, log, "--out", lag / "out.csv") == 2
    message = capfd.readouterr().err
    assert all(part in message for part in ["plant.toml", *expected]), message


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("horizon", "horizn", ["line 3", "unknown key", "'horizon'"]),
        ("[measured.y]", "[measured.yy]", ["measured.yy", "Did you mean 'y'"]),
        ("max_move = 0.5", "max = 11", ["manipulated.u.max", "outside the model's limits"]),
        ("setpoint = 12", "min = 5\nmax = 4", ["controlled.y", "must be below"]),
        ("setpoint = 12", "setpoint = 120", ["controlled.y.setpoint", "outside"]),
        ('security = "none"', "", ["opcua.security", "required"]),
        ('"ns=2;s=y"', '"ns=2;s=y\\n"', ["measured.y.node", "not a node id"]),
        ('"ns=2;s=u.remote_setpoint"', '"ns=2;s=y"', ["is written", "measured.y.node"]),
        ("sample_time = 1", "sample_time = 0", ["sample_time", "greater than 0"]),
        ("setpoint = 12", 'setpoint = 12\n[estimator]\ndisturbances = ["a", "y"]', ["y is not detectable"]),
    ],
)
def test_a_wrong_service_file_exits_2_with_place_and_remedy(lag, capfd, old, new, expected):
    assert hybridloop("check", edit(lag / "service.toml", old, new), "--offline") == 2
    message = capfd.readouterr().err
    assert all(part in message for part in ["service.toml", *expected]), message


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_survive_windows(tmp_path, encoding):
    text = LAG.replace("min = 0,", 'unit = "°C", min = 0,')
    (tmp_path / "model.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert ModelFile.load(tmp_path / "model.toml").model_dump() == ModelFile.parse(text).model_dump()


def test_an_oversized_file_is_refused(tmp_path):
    with (tmp_path / "model.toml").open("wb") as file:
        file.truncate(2**30)
    with pytest.raises(InputError, match="over the limit"):
        ModelFile.load(tmp_path / "model.toml")


@pytest.mark.parametrize(
    "path", sorted(EXAMPLES.glob("*/model*.toml")), ids=lambda path: f"{path.parent.name}/{path.name}"
)
def test_example_models_load(path):
    assert ModelFile.load(path).outputs


def test_a_western_code_page_is_read_and_any_other_is_refused(tmp_path):
    path = tmp_path / "model.toml"
    path.write_bytes('name = "Rührkessel"\noutputs.y.equals = "1"'.encode("cp1252"))
    assert ModelFile.load(path).name == "Rührkessel"
    path.write_bytes('name = "Реактор"\noutputs.y.equals = "1"'.encode("cp1251"))
    with pytest.raises(InputError, match=r"line 1: .* Save it as UTF-8"):
        ModelFile.load(path)
