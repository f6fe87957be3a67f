"""What `predict` and `estimate` say of their errors, on simulated logs."""

import json

import numpy as np
import pytest

from ..support import LAG, hybridloop, write, write_log

ROWS = np.arange(60)
Y = 10 + np.sin(ROWS / 7)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "m.toml", LAG)

    def run(command, *flags, y=Y):
        write_log("log.csv", time=2 * ROWS, u=np.full(len(ROWS), 5), y=y)
        if hybridloop(command, "m.toml", "log.csv", "--out", "out.csv", "--json", *flags):
            return capsys.readouterr().err
        return json.loads(capsys.readouterr().out)["scores"], np.genfromtxt("out.csv", delimiter=",", names=True)

    return run


def rms(errors):
    return pytest.approx(np.sqrt(np.mean(np.square(errors))))


def test_a_hidden_output_is_scored_and_does_not_reach_the_estimate(run):
    (scores, out), (none, without) = run("estimate", "--hide", "y"), run("estimate", "--map", "y=")
    assert (none, out.tolist()) == ({}, without.tolist())
    assert scores["y"] == {
        "samples": 60,
        "rmse": rms(out["y"] - Y),
        "mean_error": pytest.approx(np.mean(out["y"] - Y)),
        "spread": pytest.approx(Y.std()),
        "within_two_sd": np.mean(abs(out["y"] - Y) <= 2 * out["y_sd"]),
        "rmse_last_sample": None,
    }


def test_rare_late_samples_equal_a_thinned_log_and_are_set_beside_holding_them(run):
    scores, out = run("estimate", "--every", "y=20", "--delay", "y=8")
    _, thinned = run("estimate", "--delay", "y=8", y=np.where(ROWS % 10, np.nan, Y))
    assert out.tolist() == thinned.tolist()
    assert scores["y"]["rmse"] == rms(out["y"] - Y)
    assert scores["y"]["rmse_last_sample"] == rms([Y[(row - 4) // 10 * 10] - Y[row] for row in range(4, 60)])


def test_samples_that_were_used_are_not_scored(run):
    assert run("estimate", "--every", "y=20")[0]["y"]["samples"] == 54
    scores, out = run("predict", "--warmup", 5)
    assert (scores["y"]["samples"], scores["y"]["rmse"]) == (55, rms((out["y"] - Y)[5:]))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--hide u", "not an output"),
        ("--hide y --map y=", "no sample of y"),
        ("--every y=0", "positive number"),
        ("--every y=5 --hide y", "Choose one"),
    ],
)
def test_what_cannot_be_withheld_is_refused(run, flags, message):
    assert message in run("estimate", *flags.split())


@pytest.mark.parametrize(
    ("flags", "warned", "last"), [("720", True, 59), ("1", False, 59), ("720 --names row,y", False, 59 * 720)]
)
def test_a_sample_time_that_loses_to_the_logs_own_times_is_pointed_out(tmp_path, capsys, flags, warned, last):
    log = write(tmp_path / "log.csv", "time,y\n" + "".join(f"{row},{y}\n" for row, y in zip(ROWS, Y)))
    assert hybridloop("convert", log, "--out", tmp_path / "out.csv", "--json", "--sample-time", *flags.split()) == 0
    out, err = capsys.readouterr()
    assert ("--sample-time is not used" in err, float(json.loads(out)["until"])) == (warned, last)
