import json

import polars as pl
import pytest

from ..scenarios import change, fault
from ..support import edit, hybridloop, write


def test_a_trial_tells_what_happened_after_a_shed(lag, capsys):
    edit(lag / "service.toml", "setpoint = 12", "setpoint = 12\nramp = 1\nmax = 13")
    scenario = f"""plant = "plant.toml"
    duration = 120
    events = [{fault("bad", 50, target="y")}{change(60, "load = 2")}]
    expect = [{{ name = "sheds", at = 60, status = 3 }}, {{ name = "stays low", that = "b < 13" }}]"""
    files = write(lag / "scenario.toml", scenario), "--plot", lag / "trial.html", "--out", lag / "trial.csv"
    assert hybridloop("trial", lag / "service.toml", *files, "--json") == 0
    told, truth = json.loads(capsys.readouterr().out), pl.read_csv(lag / "trial.csv")["true.y"]
    assert told["sheds"] == [{"seconds": 53, "reason": "The measurement y is bad."}]
    assert [(one["name"], one["passed"]) for one in told["expectations"]] == [("sheds", True), ("stays low", False)]
    assert told["largest_violation"]["y"] == 0
    assert told["whole_run"]["largest_violation"]["y"] == pytest.approx(truth.max() - 13)
    assert told["whole_run"]["integrated_error"]["y"] == pytest.approx((truth - 12).abs().sum(), rel=0.02)
