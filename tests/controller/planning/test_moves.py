"""Feed-forward, dead time and the shape of the moves, in a closed loop with no sockets."""

import numpy as np
import pytest
from hybridloop.plant_adapters.tags import Encoding
from hybridloop.workflows.trial import ClosedLoop

from ...scenarios import closed_loop
from ...support import LAG, edit, manipulated, measured, scenario_in, service_in


def test_feed_forward_beats_feedback(tmp_path):
    plant = LAG.replace("[states]", "d = { min = -5, max = 5 }\n[states]").replace("+ load", "+ load + d")
    tables = measured("y") + measured("d") + manipulated("u") + "[controlled.y]\nsetpoint = 10"
    seen, unseen = (
        closed_loop(tmp_path, tables, plant, f"{{ at = 30, set = {{ {name} = 1 }} }}")[0] for name in ("d", "load")
    )
    assert np.ptp(seen["true.b"]) < 0.5 * np.ptp(unseen["true.b"])


@pytest.mark.parametrize(("dead_time", "horizon"), [(0.4, 30), (7.5, 30), (20, 120)])
def test_dead_time_only_delays_the_response(tmp_path, dead_time, horizon):
    tables = measured("y") + manipulated("u") + "[controlled.y]\nsetpoint = 10\n[nmpc]\nresponse_time = 5"
    events = '{ at = 30, set = { "y.setpoint" = 11 } }'
    plain, late = (
        closed_loop(tmp_path, tables, LAG.replace("max = 10", f"max = 10, dead_time = {d}"), events, horizon=horizon)[0]
        for d in (0, dead_time)
    )
    np.testing.assert_allclose(
        np.interp(np.arange(90) + dead_time, np.arange(120), late["true.b"]), plain["true.b"][:90], atol=0.08
    )


def test_move_blocking_holds_the_input_within_each_block(lag):
    run, cycles = closed_loop(lag, extra="[nmpc]\nblocks = [1, 1, 2, 4, 22]")
    assert set(np.flatnonzero(np.abs(np.diff(cycles[2].result.plan.inputs[:, 0])) > 1e-6) + 1) == {1, 2, 4, 8}
    assert run["true.b"][-1] == pytest.approx(12, abs=0.03)


def test_moves_smaller_than_an_integer_nodes_count_add_up(lag):
    edit(lag / "service.toml", "horizon = 30", "horizon = 300")
    loop = ClosedLoop(service_in(lag), scenario_in(lag, "request = 2"))
    loop.link.encodings |= dict.fromkeys(("manipulated.u.node", "manipulated.u.readback"), Encoding("int16", 0.1))
    run = loop.run(500).series()
    np.testing.assert_allclose(run["u"] * 10, np.round(run["u"] * 10), atol=1e-9)
    assert run["true.b"][-100:].mean() == pytest.approx(12, abs=0.03)
