"""`replay` against `trial`."""

import json

import numpy as np
import polars as pl

from ..support import hybridloop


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
