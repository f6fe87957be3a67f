"""A scenario's [sensors], on a plant whose true value is known at every moment."""

import numpy as np
import pytest
from hybridloop.models import InputError
from hybridloop.simulator import Rig

from ..support import scenario_in, write

RAMP = """
[states]
x = { rate = "1", initial = 10 }
[outputs]
y = { equals = "x" }
z = { equals = "x", noise = 0.5 }
"""


def rig_of(folder, text):
    write(folder / "plant.toml", RAMP)
    return Rig(scenario_in(folder, text))


def test_dead_time_delays_the_reading_and_not_the_truth(tmp_path):
    log = rig_of(tmp_path, "sensors.y = { dead_time = 2.5, max = 15 }").record(10)
    assert log["y"] == pytest.approx((log.time + 7.5).clip(10, 15))
    assert log["true.y"] == pytest.approx(log.time + 10)


@pytest.mark.parametrize(
    ("sample_time", "every", "dead_time", "rows"),
    [(1, 4, 0, [0, 4, 8]), (1, 3, 4, [4, 7, 10]), (1, 3.5, 0.25, [1, 4, 8, 11]), (0.1, 0.3, 0.3, [3, 6, 9])],
)
def test_an_analyser_is_logged_once_a_sample(tmp_path, sample_time, every, dead_time, rows):
    rig = rig_of(tmp_path, f"sample_time = {sample_time}\nsensors.y = {{ every = {every}, dead_time = {dead_time} }}")
    log = rig.record(12 * sample_time)
    assert np.flatnonzero(np.isfinite(log["y"])).tolist() == rows
    assert log["y"][rows] == pytest.approx(10 + every * np.arange(len(rows)))


def test_an_analyser_holds_and_its_result_shares_its_faults(tmp_path):
    fault = '{ at = 6, fault = "offset", target = "y", size = 100 }'
    rig, seen = rig_of(tmp_path, f"events = [{fault}]\nsensors.y = {{ every = 3, dead_time = 1 }}"), []
    for _ in range(7):
        rig.advance(1)
        seen.append([rig.read(name)[0] for name in ("y", "y.result", "y.time")])
    assert np.array(seen) == pytest.approx(
        np.array([[10, 10, 0]] * 3 + [[13, 13, 3]] * 2 + [[113, 113, 3], [116, 116, 6]])
    )


@pytest.mark.parametrize(("keys", "noise"), [("noise = 0.1", 0.1), ("dead_time = 0.5", 0.5), ("noise = 0", 0)])
def test_noise_replaces_the_models(tmp_path, keys, noise):
    log = rig_of(tmp_path, f"sensors.z = {{ {keys} }}").record(1000)
    assert np.std(log["z"] - log["true.z"]) == pytest.approx(noise, rel=0.1)


@pytest.mark.parametrize(
    ("text", "message"), [("sensors.Y = {}", "Did you mean 'y'"), ("sensors.y.variable = 'x'", "plant that is an FMU")]
)
def test_wrong_sensors(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        rig_of(tmp_path, text)
