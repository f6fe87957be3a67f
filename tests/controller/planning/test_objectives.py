"""Setpoints, zones, priorities and costs, each in a closed loop with no sockets."""

import numpy as np
import pytest

from ...scenarios import change, closed_loop
from ...support import edit, manipulated, measured

TWO_BY_TWO = """
[inputs]
u = { min = 0, max = 10 }
v = { min = 0, max = 10 }
[states]
a = { rate = "(u + v - a) / 5", initial = 10 }
b = { rate = "(2 * u - b) / 8", initial = 10 }
[outputs]
ya = { equals = "a", noise = 0.001 }
yb = { equals = "b", noise = 0.001 }
"""


def both(controlled, u="", v=""):
    return measured("ya") + measured("yb") + manipulated("u", u) + manipulated("v", v) + f"[controlled]\n{controlled}\n"


def test_an_unreachable_setpoint_gives_the_nearest_and_names_the_limit(lag):
    edit(lag / "service.toml", "setpoint = 12", "setpoint = 25")
    run, cycles = closed_loop(lag)
    plan = cycles[-1].result.plan
    assert (plan.target[0], run["true.b"][-1]) == pytest.approx((20, 20), abs=0.1)
    assert (plan.binding, plan.given_up) == (["u max"], ["y setpoint"])


@pytest.mark.parametrize(
    ("controlled", "settled"),
    [
        ("ya = { setpoint = 4 }\nyb = { setpoint = 14, priority = 2 }", (4, 8)),
        ("ya = { setpoint = 4, priority = 2 }\nyb = { setpoint = 14 }", (7, 14)),
        ("ya = { max = 4, priority = 9 }\nyb = { setpoint = 14 }", (4, 8)),
        ("ya = { max = 4, limit_priority = 2 }\nyb = { setpoint = 14 }", (7, 14)),
        ("ya = { max = 4, priority = 2 }\nyb = { min = 14 }", (7, 14)),
    ],
)
def test_priorities_say_what_is_given_up(tmp_path, controlled, settled):
    run, _ = closed_loop(tmp_path, both(controlled), TWO_BY_TWO)
    assert (run["true.a"][-1], run["true.b"][-1]) == pytest.approx(settled, abs=0.03)


@pytest.mark.parametrize(
    ("u", "v", "settled"),
    [("preferred = 2", "", (2, 6)), ("cost = 1", "cost = 3", (8, 0)), ("cost = 3", "cost = 1", (0, 8))],
)
def test_a_spare_input_goes_to_its_preferred_value_or_the_lowest_cost(tmp_path, u, v, settled):
    run, _ = closed_loop(tmp_path, both("ya = { setpoint = 8 }", u, v), TWO_BY_TWO, duration=250)
    assert (run["u"][-1], run["v"][-1], run["true.a"][-1]) == pytest.approx((*settled, 8), abs=0.03)


def test_inside_its_zone_a_variable_causes_no_move(tmp_path):
    run, _ = closed_loop(tmp_path, both("ya = { min = 5, max = 15 }"), TWO_BY_TWO)
    assert np.ptp(run["u"]) < 1e-2


def test_a_ramp_starts_from_the_process_value(lag):
    run, _ = closed_loop(lag, extra="ramp = 0.02", duration=140)
    assert np.polyfit(np.arange(30, 80), run["true.b"][30:80], 1) == pytest.approx([0.02, 10], rel=0.02)
    assert run["true.b"][-1] == pytest.approx(12, abs=0.03)


def test_limits_and_weights_change_live_with_no_rebuild(lag):
    nodes = 'max_node = "ns=2;s=y.max"\nweight_node = "ns=2;s=y.weight"'
    events = (
        '{ at = 80, set = { "y.max" = 11 } }, { at = 160, set = { "y.weight" = 0, "y.max" = 20, "y.setpoint" = 15 } }'
    )
    run, _ = closed_loop(lag, extra=nodes, events=events, duration=220)
    assert run["true.b"][[79, 159, 219]] == pytest.approx([12, 11, 11], abs=0.1)


def test_back_off_keeps_a_distance_from_a_limit(lag):
    run, cycles = closed_loop(lag, extra="max = 11.5\nback_off = 30", duration=200)
    margin = 30 * cycles[-1].result.estimate.sd[cycles[-1].names.index("y")]
    assert margin > 0.1
    assert run["true.b"][-50:].mean() == pytest.approx(11.5 - margin, abs=0.02)


# The load takes y out of reach only after minutes. In the second, u reaches that slow state too.
SLOW_LOAD = """
[inputs]
u = { min = 0, max = 10 }
load = { min = 0, max = 40 }
[states]
a = { rate = "(u - a) / 3", initial = 5 }
b = { rate = "(load + SHARE * u - b) / 600", initial = 0 }
[outputs]
y = { equals = "a + b", noise = 0.001 }
"""


@pytest.mark.parametrize("share", ["0", "0.01"])
def test_a_setpoint_is_held_for_as_long_as_it_can_be(tmp_path, share):
    tables = measured("y") + measured("load") + manipulated("u") + "[controlled.y]\nsetpoint = 5"
    events = change(0, "load = 0") + change(20, "load = 30")
    run, cycles = closed_loop(tmp_path, tables, SLOW_LOAD.replace("SHARE", share), events, duration=70)
    assert run["true.b"][-1] > 2
    assert np.abs(run["true.y"] - 5)[30:].max() < 0.15
    assert cycles[-1].result.plan.given_up == ([] if share == "0" else ["y setpoint"])
