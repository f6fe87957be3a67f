import json

import casadi as ca
import numpy as np
import onnx
import onnxruntime
import pytest
from hybridloop.identification.closures.network import Link, Network
from hybridloop.models import InputError, Model, ModelFile, load_model, save_bundle
from hybridloop.models.model import Closure
from hybridloop.models.onnx_import import OnnxFunction

from ..support import ROOT, hybridloop

FIXTURES = ROOT / "tests" / "fixtures" / "onnx"
MODEL = '[inputs]\nc = {}\nT = {}\n[outputs]\ny = { equals = "rate" }\n[closures]\nrate = { inputs = ["c", "T"] }'


def in_casadi(function, points):
    return np.array([float(function.symbolic(point)) for point in points])


@pytest.mark.parametrize("name", ["torch_dynamo", "torch_script", "keras", "sklearn_mlp", "sklearn_ridge"])
def test_real_exporters_files_give_their_frameworks_values(name):
    function = OnnxFunction((FIXTURES / f"{name}.onnx").read_bytes(), name)
    recorded = json.loads((FIXTURES / f"{name}.json").read_text())
    function.verify(np.array([0, 300]), np.array([1, 350]))
    np.testing.assert_allclose(in_casadi(function, recorded["points"]), recorded["values"], atol=1e-5)


def test_an_unsupported_operator_is_refused_by_name():
    with pytest.raises(InputError, match="operator Softmax is not supported"):
        OnnxFunction((FIXTURES / "torch_unsupported.onnx").read_bytes(), "net")


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0, np.inf), (-np.inf, 1), (-1, 2)])
def test_our_networks_mean_the_same_everywhere(bounds):
    random = np.random.default_rng(0)
    points = random.uniform([0, 300], [1, 350], (30, 2))
    network = Network.fresh(("c", "T"), points, Link(0.5, 1.0, *bounds), 4, 0.5, 0)
    network.weights[:] = random.standard_normal(len(network.weights))
    points[:3] *= 50
    runtime = onnxruntime.InferenceSession(network.to_onnx()).run(None, {"inputs": points.astype(np.float32)})[0][:, 0]
    trained = [float(network.value(ca.SX(point), ca.SX(network.weights))) for point in points]
    for values in (network.predict(points), trained, in_casadi(OnnxFunction(network.to_onnx(), "net"), points)):
        np.testing.assert_allclose(values, runtime, atol=2e-5)
    assert bounds[0] <= runtime.min() <= runtime.max() <= bounds[1]


def test_a_graph_that_the_two_runtimes_read_differently_is_refused():
    # Single precision loses the input under the offset; CasADi's double precision does not.
    text = (
        '<ir_version: 8, opset_import: ["" : 17]> g (float[1,1] x) => (float[1,1] y) '
        "<float big = {1e9}> { a = Add(x, big) y = Sub(a, big) }"
    )
    function = OnnxFunction(onnx.parser.parse_model(text).SerializeToString(), "net")
    with pytest.raises(InputError, match="onnxruntime gives"):
        function.verify(np.zeros(1), np.ones(1))


def test_a_closure_trained_elsewhere_comes_back_into_a_bundle(tmp_path, capfd):
    old = Closure("rate", (), Network.fixed(1.0).to_onnx(), (), ())
    table = "experiment,time,c,T,rate\na,0,0.1,300,1\na,1,0.9,350,1\n"
    save_bundle(Model(ModelFile.parse(MODEL), closures={"rate": old}), tmp_path / "old", {"profiles.csv": table})
    # Exporters may put the weights in a file of their own.
    onnx.save(onnx.load(FIXTURES / "keras.onnx"), tmp_path / "net.onnx", save_as_external_data=True, size_threshold=0)
    arguments = ("import-closure", tmp_path / "old", "rate", tmp_path / "net.onnx", "--out", tmp_path / "new")
    assert hybridloop(*arguments, "--input", "c") == 2
    assert "takes 2 inputs" in capfd.readouterr().err
    assert hybridloop(*arguments) == 0
    closure, recorded = load_model(tmp_path / "new").closures["rate"], json.loads((FIXTURES / "keras.json").read_text())
    assert (closure.low, closure.high) == ((0.1, 300), (0.9, 350))
    np.testing.assert_allclose(in_casadi(closure.function, recorded["points"]), recorded["values"], atol=1e-5)


@pytest.mark.parametrize("count", [1, 2, 3, 5])
@pytest.mark.parametrize("operator", ["Min", "Max", "Sum", "Mean", "Concat"])
def test_a_variadic_operator_uses_every_input(operator, count):
    names = ", ".join(f"x{index}" for index in range(count))
    inputs = ", ".join(f"float[1,2] x{index}" for index in range(count))
    weights = np.arange(1, 1 + (2 * count if operator == "Concat" else 2))
    text = (
        f'<ir_version: 8, opset_import: ["" : 17]> g ({inputs}) => (float[1,1] y) '
        f"<float[{len(weights)},1] w = {{{', '.join(map(str, weights))}}}> "
        f"{{ a = {operator}{'<axis = 1>' if operator == 'Concat' else ''}({names}) y = MatMul(a, w) }}"
    )
    function = OnnxFunction(onnx.parser.parse_model(text).SerializeToString(), "net")
    points = np.random.default_rng(0).standard_normal((30, 2 * count))
    combined = points if operator == "Concat" else getattr(np, operator.lower())(points.reshape(30, count, 2), axis=1)
    np.testing.assert_allclose(in_casadi(function, points), combined @ weights, atol=1e-12)
