"""Warnings that control falls short, on simulated plants."""

import numpy as np
from hybridloop.controller.decisions.shortfalls import Offset

from ...scenarios import change, closed_loop
from ...support import LAG, manipulated, measured


def raised(cycles, key):
    return [number for number, cycle in enumerate(cycles) if key in cycle.alarms]


def test_setpoint_steps_and_loads_raise_nothing(lag):
    events = change(60, '"y.setpoint" = 14') + change(100, '"y.setpoint" = 16') + change(140, "load = 1")
    _, cycles = closed_loop(lag, events=events, duration=300, extra="max = 16.5")
    assert not any(cycle.alarms for cycle in cycles)


def test_an_unreachable_setpoint_is_an_offset_until_it_is_changed(lag):
    tables = measured("y") + manipulated("u", "max = 5.5") + "[controlled.y]\nsetpoint = 12"
    _, cycles = closed_loop(lag, tables, events=change(120, '"y.setpoint" = 10.5'), duration=160)
    when = raised(cycles, "offset:y")
    assert 60 <= when[0] < 100
    assert when[-1] in (119, 120)
    assert cycles[115].alarms["offset:y"].endswith("below its setpoint. At their limits: u max.")


def test_a_zone_that_cannot_be_held_is_announced_before_it_is_left(tmp_path):
    plant = LAG.replace("[states]", "d = { min = -9, max = 9 }\n[states]").replace("+ load", "+ d")
    tables = measured("y") + measured("d") + manipulated("u", "min = 4.5") + "[controlled.y]\nmax = 13"
    run, cycles = closed_loop(tmp_path, tables, plant, change(20, "d = 3") + change(70, "d = 0"))
    when = raised(cycles, "violation:y")
    assert 20 < when[0] < np.argmax(run["true.b"] > 13)
    assert when[-1] < 100


def test_a_plant_with_no_steady_state_has_no_target(tmp_path):
    plant = """
    [inputs]
    u = { min = 1, max = 2 }
    [states]
    b = { rate = "u / 10", initial = 1 }
    [outputs]
    y = { equals = "b", noise = 0.01 }"""
    tables = measured("y") + manipulated("u") + "[controlled.y]\nsetpoint = 20\n"
    assert 4 <= raised(closed_loop(tmp_path, tables, plant, duration=20)[1], "target")[0] < 10
    assert not raised(closed_loop(tmp_path, tables + "[nmpc]\ntargets = false", duration=20)[1], "target")


def test_an_offset_is_neither_noise_nor_a_slow_approach():
    def ever(errors):
        offset = Offset(30)
        return any(offset.note(5, 5 + error, 0.01) or offset.lasting for error in errors)

    noise = np.random.default_rng(0).normal(0, 0.01, 2000)
    assert ever(0.06 + noise)
    assert not ever(noise)
    assert not ever(np.exp(-np.arange(2000) / 60) + noise)
