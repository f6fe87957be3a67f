"""The optimum and the flexibility index, against published figures and closed forms."""

import asyncio
import json

import numpy as np
import pytest
from hybridloop.controller import ServiceFile, check_service
from hybridloop.controller.runtime.optimizer import Situation
from hybridloop.models import InputError
from hybridloop.models.registry import Registry
from hybridloop.operability import Study, flexibility, optimize
from hybridloop.simulator import Scenario, write_example
from hybridloop.workflows import run_optimize, run_service, run_trial
from hybridloop.workflows.studies import optimize_live
from scipy.optimize import brentq

from ..support import Run, edit, hybridloop, service_in, write, write_log


def study_of(folder, inputs, text, equations='[outputs]\nnothing = { equals = "0" }'):
    write(folder / "model.toml", f"[inputs]\n{inputs}\n{equations}")
    return Study.load(write(folder / "study.toml", f'model = "model.toml"\n{text}'))


@pytest.fixture
def reactor(tmp_path):
    write_example(tmp_path, "williams-otto")
    return tmp_path


@pytest.mark.parametrize(
    ("feed", "expected"), [(1.8, (4.72, 362.7, 921.5)), (2.0, (5.19, 363.9, 963.6)), (2.2, (5.64, 364.9, 1000.5))]
)
def test_williams_otto_has_the_published_optimum(reactor, capfd, feed, expected):
    study = edit(reactor / "study.toml", "FA = 1.8 }", f"FA = {feed} }}\ntime_limit = 0")
    assert hybridloop("optimize", study, "--json") == 0
    found = json.loads(capfd.readouterr().out)
    assert (found["values"]["FB"], found["values"]["T"], found["objective"]) == pytest.approx(expected, rel=2e-3)
    assert "local" in found["verdict"]


def test_scip_finds_and_certifies_a_narrow_optimum_that_multistart_misses(tmp_path):
    text = 'constraints = ["y >= 1"]\n[optimize]\nminimize = "0.01 * x^2 + y - 5 * exp(-1e5 * (x - 7.3)^2)"\ndecide = ["x", "y"]\n'
    inputs = "x = { min = -10, max = 10 }\ny = { min = 0, max = 3 }"
    assert optimize(study_of(tmp_path, inputs, text + "time_limit = 0")).objective == pytest.approx(1)
    found = optimize(study_of(tmp_path, inputs, text))
    assert (found.certified, found.binding, found.objective) == (
        True,
        ["y >= 1"],
        pytest.approx(0.5329 + 1 - 5, abs=1e-4),
    )


def test_an_implicit_algebraic_keeps_its_own_root(tmp_path):
    text = '[optimize]\nminimize = "z"\ndecide = ["u"]\ntime_limit = 2'
    study = study_of(
        tmp_path, "u = { min = 1, max = 4 }", text, '[algebraics]\nz = { residual = "z^2 - u", guess = 1 }'
    )
    assert optimize(study).objective == pytest.approx(1)


ETHANOL = (
    "66.686 + (Tc - 17.508) / (Tc - 17.503) * 4.123 * (a + 66.686) / b"
    " - 17.503 * 1.411 * Tc^2 / ((17.508 * 1.922 - a) * 66.686)"
)


@pytest.mark.parametrize(
    ("constraints", "a", "b", "controls", "index", "critical", "limiting"),
    [
        (["a + b <= 14", "a - 2 * b <= 2", "a >= 0", "b >= 0"], (4, 4, 16), (5, 5, 15), [], 0.16129, (6.58, 7.42), 0),
        (
            ["10.5 * a + b <= 500", "0.8 * a + b <= 100", "2.4 * a + b >= 100", "(a - 42)^2 + b >= 37"],
            (37, 37, 13), (43, 43, 57), [], 0.23158, (40.01, 33.04), 3,
        ),
        ([f"{ETHANOL} >= 67"], (10, 1, 1), (30, 1, 1), ["Tc"], 3.2278, (13.23, 33.23), 0),
        (["(a - 0.3)^2 + (b - 2)^2 >= 1"], (0, 1, 1), (0, 1, 1), [], 1.0, (0.3, 1.0), 0),
    ],
    ids=["small example I", "small example II", "ethanol", "critical point on a face"],
)  # fmt: skip
def test_flexibility_indices(tmp_path, constraints, a, b, controls, index, critical, limiting):
    text = f"constraints = {constraints}\n[flexibility]\ncontrols = {controls}\n"
    text += "".join(
        "uncertain.{} = {{ nominal = {}, minus = {}, plus = {} }}\n".format(name, *values)
        for name, values in (("a", a), ("b", b))
    )
    found = flexibility(study_of(tmp_path, "a = {}\nb = {}" + "\nTc = { min = 23, max = 28 }" * bool(controls), text))
    assert found.index == pytest.approx(index, rel=5e-4)
    assert (tuple(found.critical.values()), found.limiting) == (
        pytest.approx(critical, abs=0.02),
        constraints[limiting],
    )


@pytest.mark.parametrize(
    ("rate", "constraint", "extra", "code", "message"),
    [
        ("u - h", "h >= 3", "", 1, "no steady state meets h >= 3"),
        ("u + 1", "u >= 0", "", 1, "h does not come to rest"),
        ("u - h", "hh >= 3", "", 2, "unknown name 'hh'"),
        ("u - h", "h >= 0", "\nv = {}", 2, "v has no value"),
    ],
)
def test_a_study_that_cannot_be_done_says_why(tmp_path, capfd, rate, constraint, extra, code, message):
    text = f'constraints = ["{constraint}"]\n[optimize]\nmaximize = "h"\ndecide = ["u"]'
    study = study_of(tmp_path, "u = { min = 0, max = 2 }" + extra, text, f'[states]\nh = {{ rate = "{rate}" }}')
    assert hybridloop("optimize", study.path) == code
    assert message in capfd.readouterr().err


@pytest.mark.parametrize(
    "source", ['simulate = "batch.toml"\nduration = 1\nvalue = "B"\nsamples = 60', 'table = "samples.csv"']
)
def test_a_surrogate_of_a_batch_is_optimised_and_checked(tmp_path, capfd, source):
    states = 'A = { rate = "-k * A", initial = 1 }\nB = { rate = "k * (A - 0.5 * B)", initial = 0 }'
    write(tmp_path / "batch.toml", f"[inputs]\nk = {{}}\n[states]\n{states}")
    k = np.linspace(0.5, 3, 60)
    write_log(tmp_path / "samples.csv", k=k, final=2 * (np.exp(-k / 2) - np.exp(-k)))
    text = f'[optimize]\nmaximize = "final"\ndecide = ["k"]\n[surrogates.final]\ninputs = ["k"]\nfamily = "polynomial"\n{source}'
    assert hybridloop("optimize", study_of(tmp_path, "k = { min = 0.5, max = 3 }", text).path, "--json") == 0
    found = json.loads(capfd.readouterr().out)
    assert (found["values"]["k"], found["objective"]) == pytest.approx((2 * np.log(2), 0.5), rel=0.02)
    assert found["surrogates"]["final"]["original"] == (pytest.approx(0.5, abs=1e-3) if "batch" in source else None)


def test_the_rigs_index_against_fouling_holds_in_closed_loop(tanks):
    """With both pipes around tank 2 fouled, LI 2 can be held at 0.3 m only while LI 1 stays under its limit."""
    text = 'model = "plant.toml"\nconstraints = ["h2 >= 0.3", "h1 <= 0.55", "h3 >= 0.05", "F2 <= 2.5e-5"]\n'
    text += '[flexibility]\ncontrols = ["F1", "F2"]\nuncertain.c12 = { nominal = 0.46, minus = 0.2, plus = 0 }'
    found = flexibility(Study.load(write(tanks / "study.toml", text)), plot=tanks / "region.html")

    def flow(coefficient, head):
        return coefficient * 5e-5 * np.sqrt(2 * 9.81 * 0.1) * head / 0.1 * ((head + 0.004) / 0.1) ** -0.45

    third = brentq(lambda h: flow(0.48, 0.3 - h) + 2.5e-5 - flow(0.58, h), 0, 0.3)
    assert found.critical["c12"] == pytest.approx(flow(0.48, 0.3 - third) / flow(1, 0.25), rel=1e-3)
    edit(tanks / "service.toml", "preferred = 2.5e-5", "max = 2.5e-5")
    edit(tanks / "rig.toml", "initial = 3.2e-5", "initial = 2.4e-5")
    edit(tanks / "rig.toml", "[loops]", "events = [{ at = 0, set = { c12 = 0.46 } }]\n[loops]")
    levels = []
    for share in (0.93, 1.07):
        text = (tanks / "rig.toml").read_text().replace("c12 = 0.46", f"c12 = {0.46 - share * found.index * 0.2}")
        trace = run_trial(
            service_in(tanks, '[estimator]\nparameters = ["c12"]'), Scenario.parse(text, tanks / "rig.toml"), 4000
        ).series()
        levels.append((trace["true.LI1"][-100:].mean(), trace["true.LI2"][-100:].mean()))
    assert levels[0][0] < 0.55 and levels[0][1] == pytest.approx(0.3, abs=0.001)
    assert levels[1][0] == pytest.approx(0.55, abs=0.01) and levels[1][1] < 0.295


def test_the_service_steers_the_reactor_to_its_optimum_after_a_feed_change(reactor):
    async def wait_for_the_optimizer(stand):
        while stand.service.optimizer.busy:
            await asyncio.sleep(0.02)

    run = Run(reactor, '{ at = 1500, set = { "FA.local_setpoint" = 2.2 } }', 6000, each=wait_for_the_optimizer)
    assert run["true.profit"][-30:].mean() == pytest.approx(1000.5, rel=0.01)
    assert (run["FB"][-30:].mean(), run["T"][-30:].mean()) == (
        pytest.approx(5.64, abs=0.05),
        pytest.approx(364.9, abs=0.5),
    )
    ramps = np.array([cycle.request.goals.ramped for cycle in run.cycles if cycle.mode == 2])
    assert np.abs(np.diff(ramps[1:], axis=0)).max() <= 30 * 2e-5 * 1.001


def test_check_reads_the_services_study(reactor, capfd):
    edit(reactor / "study.toml", '"profit"', '"proffit"')
    assert hybridloop("check", reactor / "service.toml", "--offline") == 2
    assert "proffit" in capfd.readouterr().err


@pytest.mark.parametrize(
    "checked",
    [lambda path: check_service(ServiceFile.load(path), offline=True), run_service],
    ids=["check_service", "run_service"],
)
def test_python_refuses_a_wrong_study_as_the_command_does(reactor, checked):
    edit(reactor / "study.toml", '"profit"', '"proffit"')
    with pytest.raises(InputError, match="proffit"):
        checked(reactor / "service.toml")


def test_a_level_that_nothing_holds_has_no_flexibility(tmp_path):
    text = "[flexibility]\nuncertain.feed = { nominal = 4, minus = 1, plus = 1 }"
    found = flexibility(study_of(tmp_path, "feed = {}", text, '[states]\nh = { rate = "feed - 4", min = 0, max = 4 }'))
    assert (found.index, found.limiting) == (0, "no steady state")


def test_a_surrogates_table_is_read_in_the_models_units(tmp_path):
    celsius = np.linspace(20, 80, 30)
    write_log(tmp_path / "samples.csv", **{"T [degC]": celsius, "gain": -((celsius - 50) ** 2)})
    text = '[optimize]\nmaximize = "gain"\ndecide = ["T"]\n[surrogates.gain]\ninputs = ["T"]\nfamily = "polynomial"\n'
    study = study_of(tmp_path, 'T = { unit = "K", min = 300, max = 350 }', text + 'table = "samples.csv"')
    assert run_optimize(study).values["T"] == pytest.approx(323.15, abs=0.1)


def test_a_services_study_reads_its_tables_without_the_model_that_it_names(reactor):
    kelvin = np.linspace(340, 380, 30)
    write_log(reactor / "samples.csv", **{"T [degC]": kelvin - 273.15, "bonus": -((kelvin - 360) ** 2)})
    write(
        reactor / "study.toml",
        'model = "moved.toml"\n[optimize]\nmaximize = "bonus"\ndecide = ["T"]\nfixed = { FA = 1.8, FB = 4.7 }\n'
        '[surrogates.bonus]\ninputs = ["T"]\nfamily = "polynomial"\ntable = "samples.csv"',
    )
    service = service_in(reactor)
    registry = Registry(service.resolve(service.state_dir))
    with registry.changing() as ledger:
        registry.settle(ledger, service.resolve(service.model))
    situation = Situation(ledger.live, {}, {}, {"FA": 1.8, "FB": 4.7, "T": 355.0}, {})
    assert optimize_live(service, situation)["T"] == pytest.approx(360, abs=0.1)
