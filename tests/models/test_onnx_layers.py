import json

import casadi as ca
import numpy as np
import onnx
import onnxruntime
import pytest
from hybridloop.identification.closures.network import Network
from hybridloop.models import InputError, Model, ModelFile, save_bundle
from hybridloop.models.model import Closure
from hybridloop.models.onnx_import import OnnxFunction

from ..support import ROOT, hybridloop

LAYERS = ROOT / "tests" / "fixtures" / "onnx" / "layers"
PRESSURES = np.array([3.99e5]), np.array([4.01e5])


def case(name):
    return OnnxFunction((LAYERS / f"{name}.onnx").read_bytes(), name)


def graph(body, constants="", rows="N", width=3):
    weights = ", ".join(str(1.0 + index) for index in range(width))
    return onnx.parser.parse_model(
        f'<ir_version: 10, opset_import: ["" : 24, "ai.onnx.ml" : 1]> g (float[{rows},3] x) => (float[{rows},1] y) '
        f"<float[{width},1] w = {{{weights}}}{constants and ', '}{constants}> {{ {body} y = MatMul(a, w) }}"
    ).SerializeToString()


@pytest.mark.parametrize("name", ["batch32", "poly", "prelu", "layernorm", "mlp32"])
@pytest.mark.parametrize("box", [PRESSURES, (np.array([1e5]), np.array([8e5]))])
def test_common_exports_load(name, box):
    function = case(name)
    function.verify(*box)
    session = onnxruntime.InferenceSession(LAYERS / f"{name}.onnx")
    expected = session.run(None, {session.get_inputs()[0].name: np.full((32, 1), 4e5, np.float32)})[0].flat[0]
    assert float(function.symbolic(4e5)) == pytest.approx(expected, rel=1e-3)


def test_the_polynomial_and_the_single_precision_network_give_their_values():
    assert float(case("poly").symbolic(4e5)) == pytest.approx(4.5e-4, rel=1e-6)
    assert float(case("mlp32").symbolic(399244)) == pytest.approx(0.0001879, abs=1e-7)


GAINS, LAST = "float[3] g = {0.5, -2, 3}", "int64[1] last = {-1}"
REDUCTIONS = ["Sum", "Mean", "Prod", "Max", "Min", "SumSquare", "L1", "L2"]


@pytest.mark.parametrize(
    ("body", "constants"),
    [
        *(
            (f"a = {name}(x)", "")
            for name in ("HardSigmoid", "HardSwish", "Mish", "Swish", "Celu<alpha = 2.0>", "Gelu")
        ),
        *((f"r = Reduce{kind}(x, last) a = Mul(x, r)", LAST) for kind in REDUCTIONS),
        ("r = ReduceSum<keepdims = 0>(x, last) s = Unsqueeze(r, last) a = Mul(x, s)", LAST),
        ("a = PRelu(x, g)", GAINS),
        ("a = LayerNormalization<epsilon = 0.1>(x, g, g)", GAINS),
        ("a = RMSNormalization(x, g)", GAINS),
        ("a = ai.onnx.ml.ArrayFeatureExtractor(x, i)", "int64[3] i = {2, 0, 0}"),
        ("a = Gather<axis = 1>(x, i)", "int64[3] i = {2, 0, 0}"),
        ("c = GreaterOrEqual(x, g) a = Where(c, x, g)", "float[1,3] g = {0.5, -2, 3}"),
        ("c = LessOrEqual(x, g) a = Where(c, x, g)", "float[1,3] g = {0.5, -2, 3}"),
        ("r = ReduceMax(x, last) a = Expand(r, s)", LAST + ", int64[2] s = {1, 3}"),
        ("a = ai.onnx.ml.Imputer<imputed_value_floats = [1.0], replaced_value_float = nan>(x)", ""),
    ],
)
@pytest.mark.parametrize("rows", ["N", 5])
def test_a_layer_means_what_it_means_to_onnx_runtime(body, constants, rows):
    content, points = graph(body, constants, rows), np.random.default_rng(0).uniform(-4, 4, (5, 3)).astype(np.float32)
    function = OnnxFunction(content, "net")
    function.verify(np.full(3, -4), np.full(3, 4))
    expected = onnxruntime.InferenceSession(content).run(None, {"x": points})[0][:, 0]
    np.testing.assert_allclose([float(function.symbolic(p.astype(float))) for p in points], expected, 1e-5, 1e-5)


def test_a_batch_size_that_is_built_into_a_reshape_is_cut_too():
    function = OnnxFunction(graph("t = Tanh(x) a = Reshape(t, s)", "int64[2] s = {8, 3}", 8), "net")
    assert float(function.symbolic([1, 0, 1])) == pytest.approx(4 * np.tanh(1))


def test_a_graph_that_mixes_the_rows_of_its_batch_is_refused():
    function = OnnxFunction(graph("m = ReduceMean(x, first) a = Sub(x, m)", "int64[1] first = {0}", 8), "net")
    with pytest.raises(InputError, match="batch size of 1"):
        function.verify(np.zeros(3), np.ones(3))


def test_the_tail_of_a_sigmoid_is_allowed_its_rounding():
    function = OnnxFunction(graph("a = Sigmoid(x)"), "net")
    function.verify(np.full(3, -11), np.full(3, -10.9))
    assert float(function.symbolic([-11] * 3)) == pytest.approx(6 / (1 + np.exp(11)))


def test_a_mistranslation_of_one_percent_is_not_taken_for_rounding():
    function, pressure = case("mlp32"), ca.SX.sym("p")
    function.symbolic = ca.Function("wrong", [pressure], [1.01 * function.symbolic(pressure)])
    with pytest.raises(InputError, match="Rounding does not explain"):
        function.verify(*PRESSURES)


@pytest.mark.parametrize(("name", "count"), [("poly", 0), ("wrongunits", 1)])
def test_a_closure_far_from_the_table_gets_a_warning(tmp_path, capfd, name, count):
    spec = ModelFile.parse('[inputs]\np = {}\n[outputs]\ny = { equals = "q" }\n[closures]\nq = { inputs = ["p"] }')
    old = Model(spec, closures={"q": Closure("q", (), Network.fixed(1.0).to_onnx(), (), ())})
    save_bundle(old, tmp_path / "old", {"profiles.csv": "experiment,time,p,q\na,0,2e5,1.5e-4\na,1,4e5,4.5e-4\n"})
    assert (
        hybridloop(
            "import-closure", tmp_path / "old", "q", LAYERS / f"{name}.onnx", "--out", tmp_path / "new", "--json"
        )
        == 0
    )
    printed = capfd.readouterr()
    assert len(json.loads(printed.out)["warnings"]) == printed.err.count("far from the profile table") == count
