"""The page's units, and the way back from them."""

import asyncio
import json
from dataclasses import replace
from itertools import pairwise
from unittest.mock import AsyncMock

import pytest
from hybridloop.controller import ServiceFile
from hybridloop.controller.monitoring.api import Setpoint, send
from hybridloop.controller.monitoring.display import LADDERS, display_units
from hybridloop.controller.monitoring.trends import Trends
from hybridloop.models import InputError, ModelFile
from hybridloop.plant_adapters.conversion import conversion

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


def test_a_choice_spreads_to_its_model_unit_unless_it_has_an_offset():
    units = units_of('F = "L/min"\nTI = "degC"')
    assert [units[name].unit for name in ("drain", "TI", "rise")] == ["L/min", "degC", "K"]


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
