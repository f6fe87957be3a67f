"""The page's units, and the way back from them."""

import asyncio
import json
from dataclasses import replace
from itertools import pairwise
from unittest.mock import AsyncMock

import numpy as np
import pytest
from hybridloop.controller import ServiceFile
from hybridloop.controller.monitoring.api import Setpoint, send
from hybridloop.controller.monitoring.display import LADDERS, SOFT_SENSOR, display_units, roles
from hybridloop.controller.monitoring.trends import Trends
from hybridloop.models import InputError, ModelFile
from hybridloop.plant_adapters.conversion import conversion
from scipy.signal import lfilter

from ...support import hybridloop, write_log
from .made_up import PLANT, SERVICE, snapshot


def units_of(display="", plant=PLANT):
    settings, spec = ServiceFile.parse(f"{SERVICE}[display]\n{display}"), ModelFile.parse(plant)
    settings.check_against(spec)
    return display_units(settings, spec)


@pytest.mark.parametrize(
    ("source", "target", "value", "shown", "scale"),
    [
        ("m3/s", "L/min", 3.75e-5, 2.25, 60_000),
        ("K", "°C", 373.15, 100, 1),
        ("K", "degF", 373.15, 212, 1.8),
        ("degC", "degF", 0, 32, 1.8),
        ("degF", "degC", 212, 100, 1 / 1.8),
        ("K", "delta_degF", 10, 18, 1.8),
        ("1", "%", 0.55, 55, 100),
        ("kg/kg", "ppm", 3e-5, 30, 1e6),
        ("barg", "kPag", 1.1, 110, 100),
        ("Hz", "rpm", 50, 3000, 60),
    ],
)
def test_a_value_goes_to_its_display_unit_and_comes_back_exactly(source, target, value, shown, scale):
    unit = conversion(source, target)
    assert (unit.from_model(value), unit.scale) == pytest.approx((shown, scale), rel=1e-12)
    assert unit.to_model(shown) == value


@pytest.mark.parametrize(
    ("display", "message"),
    [
        ('F = "kg/h"', r"line \d+: display.F: .*'m3/s'.*'kg/h': one cannot be converted"),
        ('F = "buckets"', "'buckets' is no unit that is known"),
        ('F = ""', "display.F"),
        ('Ff = "L/min"', "'Ff' is not in the model.*F"),
        ('bare = "%"', "gives bare no unit"),
        ('p = "barg"', "only one is a gauge pressure"),
        ('heat = "dBm"', "logarithmic"),
    ],
)
def test_a_unit_that_does_not_fit_is_refused(display, message):
    with pytest.raises(InputError, match=message):
        units_of(display)


def test_without_a_choice_units_step_by_thousands_to_a_readable_size():
    units = units_of()
    assert [units[name].unit for name in ("F", "drain", "TI", "p", "bare")] == ["mL/s", "mL/s", "K", "MPa", ""]
    assert units["F"].from_model(3.75e-5) == pytest.approx(37.5)
    for ladder in LADDERS:
        assert [conversion(large, small).scale for small, large in pairwise(ladder)] == [1000] * (len(ladder) - 1)


def test_a_choice_spreads_to_its_model_unit_unless_that_is_a_temperature():
    units = units_of('F = "L/min"\nTI = "degC"')
    assert [units[name].unit for name in ("drain", "TI", "rise")] == ["L/min", "degC", "K"]
    assert units_of('rise = "delta_degF"')["TI"].unit == "K"


def test_hidden_states_are_shown_unless_they_only_shape_a_response():
    plant = PLANT.replace(
        "[algebraics]",
        """
        made = { rate = "F * growth", initial = 0 }
        _wall = { rate = "T - _wall", unit = "K" }
        _lag1 = { rate = "F + before - _lag1", initial = 0 }
        _lag2 = { rate = "_lag1 - _lag2", initial = 0 }
        [closures]
        growth = { inputs = ["T"] }
        before = { inputs = ["F"] }
        after = { inputs = ["2 * _lag2"] }
        [algebraics]
        bent = { equals = "_lag2 + after" }
        """,
    )

    def soft_sensors(more=""):
        found = roles(ServiceFile.parse(SERVICE + more), spec := ModelFile.parse(plant), spec.reported)
        return [name for name, role in found.items() if role == SOFT_SENSOR]

    assert soft_sensors() == ["made", "_wall", "growth"]
    assert soft_sensors('[publish._lag2]\nnode = "ns=2;s=lag"') == ["_lag2", "made", "_wall", "growth"]


def test_a_draft_shows_the_plants_own_tags_and_no_more(tmp_path):
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-1, 1, 10), 20)
    y = lfilter([0, 0.04], [1, -1.6, 0.64], u) + rng.normal(0, 0.01, len(u))
    log, model, service = write_log(tmp_path / "log.csv", time=range(len(u)), u=u, y=y), tmp_path / "m", tmp_path / "s"
    assert hybridloop("draft", log, "--input", "u", "--output", "y", "--out", model, "--service", service) == 0
    spec = ModelFile.load(model)
    assert len(spec.states) > 1
    assert list(roles(ServiceFile.load(service), spec, spec.reported)) == ["y", "u"]


def test_after_a_swap_that_changes_a_unit_nothing_of_the_old_one_is_shown_or_taken():
    trends, commands = Trends(ServiceFile.parse(SERVICE)), AsyncMock()
    trends.observe(snapshot(0))
    trends.observe(replace(snapshot(1), spec=ModelFile.parse(PLANT.replace('"K"', '"degC"'))))
    temperature, flow, *_ = json.loads(trends.render())["variables"]
    assert temperature["display"]["unit"] == "degC" and temperature["past"]["value"] == [None, 350]
    assert flow["past"]["value"] == [5e-5, 5e-5]
    with pytest.raises(InputError, match="not shown in 'K'"):
        asyncio.run(send(commands, "setpoint", Setpoint(name="TI", value=351, unit="K"), "here", trends))
    commands.setpoint.assert_not_called()
