"""The unchanged `hybridloop run`, in real time, against node-opcua."""

import time

import numpy as np
from hybridloop.simulator import Rig

from ...node_plc import NodePlc, s7_ids
from ...support import scenario_in, spawned, write


def test_the_loop_closes_on_float_and_int16_nodes_with_quoted_ids(tanks):
    rig = Rig(
        scenario_in(
            tanks, "sample_time = 8\nrequest = 2\n[loops]\nF1 = { initial = 2.4e-5 }\nF2 = { initial = 3.2e-5 }"
        )
    )
    levels = []
    with NodePlc(rig, tanks) as plc:
        service = write(tanks / "service.toml", s7_ids((tanks / "service.toml").read_text(), plc.url))
        with spawned("run", service, "--speed", 80, log=tanks / "log") as process:
            deadline, heartbeat = time.monotonic() + 200, 0
            while len(levels) < 100:
                assert time.monotonic() < deadline, (tanks / "log").read_text()
                # The PLC's program always runs, but the plant waits for the service, however busy the machine is.
                beat = rig.plc.values["handshake.heartbeat"]
                plc.scan(8 if beat != heartbeat else 1e-6)
                levels += [rig.plant.state[1]] * (beat != heartbeat)
                heartbeat = beat
                time.sleep(0.005)
            process.terminate()
            assert process.wait(20) == 0
        plc.scan(1)
    assert abs(np.mean(levels[-40:]) - 0.3) < 0.002
    names = [name for name, _ in plc.writes]
    first = plc.writes.index(("handshake.status", 2))
    assert {"F1.remote_setpoint", "F2.remote_setpoint"} <= set(names[:first])
    assert plc.writes[-1] == ("handshake.status", 0)
