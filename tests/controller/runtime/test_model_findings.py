"""What `check` says of a model's dynamics, on plants whose poles and gains are known."""

import re

import pytest
from hybridloop.controller import ServiceFile, check_service
from hybridloop.controller.runtime.model_findings import model_findings

from ...support import edit, manipulated, measured, model_of, service_in, service_text


def findings(folder, first, second="u2 - b", sample_time=1):
    model = model_of(f"""
    [inputs]
    u1 = {{ min = 0, max = 2 }}
    u2 = {{ min = 0, max = 2 }}
    [states]
    a = {{ rate = "{first}", initial = 1 }}
    b = {{ rate = "{second}", initial = 1 }}
    slow = {{ rate = "(u1 - slow) / 500", initial = 1 }}
    [outputs]
    y = {{ equals = "a + 0.01 * slow" }}""")
    tables = measured("y") + manipulated("u1") + manipulated("u2") + "[controlled]\ny.setpoint = 1\nb.setpoint = 1"
    return list(model_findings(ServiceFile.parse(service_text(tables, sample_time), folder / "service.toml"), model))


@pytest.mark.parametrize("rate", ["(u1 - a) / 10", "u1 - 1", "1e6 * (u1 + 0.5 * u2) - a"])
def test_plain_plants_integrators_and_faint_slow_modes_pass(tmp_path, rate):
    assert findings(tmp_path, rate) == []


@pytest.mark.parametrize(("sample_time", "level"), [(1, "ok"), (5, "warning")])
def test_an_unstable_pole_is_set_against_the_sample_time(tmp_path, sample_time, level):
    ((found, text),) = findings(tmp_path, "(a - u1) / 10", sample_time=sample_time)
    assert found == level
    assert "doubles in 6.93 s" in text


def test_a_short_horizon_is_told_the_settling_time(tmp_path):
    ((_, text),) = findings(tmp_path, "(u1 - a) / 100")
    assert "misses 74% of the response of y" in text
    assert 300 <= float(re.search(r"about (\d+) s", text)[1]) < 360


def test_nearly_parallel_gains_are_ill_conditioned(tmp_path):
    ((_, text),) = findings(tmp_path, "0.878 * u1 - 0.864 * u2 - a", "1.082 * u1 - 1.096 * u2 - b")
    assert "ill-conditioned for y, b" in text


def test_check_reports_them(lag):
    edit(lag / "plant.toml", "/ 10", "/ 100")
    assert any("The horizon (30 s) misses" in found.text for found in check_service(service_in(lag), offline=True))
