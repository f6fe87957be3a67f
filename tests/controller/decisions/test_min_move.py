"""`min_move`, on a simulated sticky valve."""

import numpy as np
import pytest
from hybridloop.controller.decisions.loops import Loop
from hybridloop.models import InputError
from hybridloop.plant_adapters.tags import Encoding
from hybridloop.simulator import Rig
from hybridloop.workflows.trial import ClosedLoop

from ...scenarios import change
from ...support import LAG_SERVICE, scenario_in, service_in, write


def service_with(folder, min_move, goal="setpoint = 12"):
    text = LAG_SERVICE.replace("max_move", f"min_move = {min_move}\nmax_move").replace("setpoint = 12", goal)
    write(folder / "service.toml", text)
    return service_in(folder)


def sticky_run(folder, min_move, goal="setpoint = 12"):
    scenario = scenario_in(folder, f"request = 2\nevents = [{change(100, 'load = 0.7')}]\n[loops.u]\nstiction = 0.2")
    return ClosedLoop(service_with(folder, min_move, goal), scenario).run(500).series()


def test_a_sticky_valve_stays_and_then_slips(lag):
    events = change(1, '"u.local_setpoint" = 5.1') + change(2, '"u.local_setpoint" = 5.3')
    rig, delivered = Rig(scenario_in(lag, f"events = [{events}]\n[loops.u]\nstiction = 0.2")), []
    for _ in range(3):
        rig.advance(1)
        delivered.append(rig.plant.delivered[0])
    assert delivered == [5, 5, 5.3]


def test_min_move_ends_the_hunting_of_a_sticky_valve(lag):
    hunting, calm = sticky_run(lag, 0), sticky_run(lag, 0.2)
    steps = np.abs(np.diff(calm["u"]))
    assert ((steps == 0) | ((steps > 0.2 - 1e-9) & (steps < 0.5 + 1e-9))).all()
    assert not steps[250:].any()
    assert np.ptp(calm["true.b"][250:]) < 0.1 * np.ptp(hunting["true.b"][250:])
    assert abs(calm["true.b"][-1] - 12) < 0.75 * 0.2 * 2  # The plant's gain is 2.


def test_a_zone_is_regained_though_less_than_a_step_is_missing(lag):
    assert sticky_run(lag, 0.5, "max = 11.2")["true.b"][250:].max() < 11.23


def writes(folder, start, wish, error=0.0):
    """Of a loop whose read-back is off by `error`, while the plan keeps asking for `wish` more."""
    loop, encoding, written = Loop("u", service_with(folder, 0.2).manipulated["u"], 0, 10), Encoding("float64"), [start]
    for _ in range(8):
        loop.observe({"manipulated.u.readback": written[-1] + error}, encoding)
        loop.written = written[-1]
        written.append(loop.moving_to(min(loop.readback + wish, 10), encoding))
    return written[1:]


def test_small_wishes_add_up_and_a_read_backs_error_does_not(lag):
    assert writes(lag, 5, 0.06, error=-0.03) == pytest.approx([5, 5, 5, 5.2, 5.2, 5.2, 5.2, 5.4])
    assert writes(lag, 5, 0, error=0.05) == [5] * 8


def test_a_smaller_step_may_reach_a_limit(lag):
    assert writes(lag, 9.9, 0.06)[:3] == pytest.approx([9.9, 10, 10])


def test_min_move_above_max_move_is_refused(lag):
    with pytest.raises(InputError, match=r"min_move.*0\.6 is more than the largest move \(0\.5\)"):
        ClosedLoop(service_with(lag, 0.6), scenario_in(lag))
