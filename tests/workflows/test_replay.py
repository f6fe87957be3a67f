"""`replay` against `trial`."""

import json

import numpy as np
import polars as pl
import pytest
from hybridloop.workflows import run_replay

from ..support import edit, hybridloop, service_in, write_log


def test_replay_shows_the_moves_that_a_trial_made(lag, capfd):
    arguments = ["--duration", 40, "--out", lag / "trial.csv", "--plot", lag / "trial.html", "--json"]
    assert hybridloop("trial", lag / "service.toml", *arguments) == 0
    assert json.loads(capfd.readouterr().out)["input_travel"]["u"] > 1
    trial = pl.read_csv(lag / "trial.csv")
    trial.select("time", pl.col("u").shift(-1).forward_fill(), y="y.measured").write_csv(lag / "log.csv")
    assert (
        hybridloop(
            "replay", lag / "service.toml", lag / "log.csv", "--out", lag / "replay.csv", "--plot", lag / "replay.html"
        )
        == 0
    )
    np.testing.assert_allclose(pl.read_csv(lag / "replay.csv")["u.move"][2:], trial["u.move"][2:], atol=2e-3)


def test_a_replay_follows_the_recipe_on_the_logs_clock_and_uses_the_files_price(lag):
    edit(lag / "service.toml", "setpoint = 12", "profile = [[0, 10], [20, 14]]")
    economics = '[economics]\nminimize = "cost * u"\n[prices.cost]\nvalue = 3\nnode = "ns=2;s=cost"\nmin = 0\nmax = 9'
    service = service_in(lag, f'[batch]\ntime_node = "ns=2;s=clock"\n{economics}')
    write_log(lag / "log.csv", time=np.arange(30), u=np.full(30, 5.0), y=10 + np.tile([0.01, -0.01], 15))
    trace = run_replay(service, lag / "log.csv")
    assert trace.series()["y.setpoint"][[10, 15, 25]] == pytest.approx([12, 13, 14], abs=0.21)
    assert trace.series()["economics.value"][-1] == pytest.approx(15)
