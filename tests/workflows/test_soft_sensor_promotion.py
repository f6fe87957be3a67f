"""What the report, retraining and promotion make of a soft sensor, on simulated data."""

from dataclasses import replace

import numpy as np
import pytest
from hybridloop.identification.results.report_soft_sensors import soft_sensor_verdict
from hybridloop.models import HybridloopError, save_bundle
from hybridloop.workflows import promote, promotion, retrain, retraining

from ..mixer import MODEL, experiment, logged, trained
from ..support import hybridloop, measured, service_in, service_text, write, write_log


def test_identify_reports_on_each_soft_sensor(tmp_path, capsys):
    log = write_log(tmp_path / "log.csv", time=np.arange(300), **logged(0)[0])
    assert hybridloop("identify", write(tmp_path / "m.toml", MODEL), log, "--out", tmp_path / "b", "--jobs", 1) == 0
    assert "The soft sensor for purity follows it closely" in capsys.readouterr().out
    report = (tmp_path / "b" / "report.html").read_text()
    assert all(text in report for text in ("<h2>Soft sensor for purity", "estimated while hidden", "<td>free run</td>"))


def test_a_useless_soft_sensor_is_called_so():
    verdict = soft_sensor_verdict("c", {"rmse": 0.9, "spread": 1.0, "within_two_sd": 0.5, "samples": 8})
    assert all(text in verdict for text in ("do not rely on it", "more certainty", "only 8 samples"))


def service_on(folder, monkeypatch, columns):
    """Its live model is too slow, though its soft sensor is sound. `columns` are what it has recorded."""
    save_bundle(replace(trained().model, parameters={"tau": 9.0}), folder / "live")
    write(
        folder / "service.toml",
        service_text(measured("y") + measured("u") + '[publish.purity]\nnode = "ns=2;s=q"\n').replace(
            "plant.toml", "live"
        ),
    )
    for module in (promotion, retraining):
        monkeypatch.setattr(module, "recent_experiments", lambda *_, **__: [experiment(columns)])
    monkeypatch.setattr(promotion, "unseen_by", lambda _, runs: runs)
    return service_in(folder)


def test_a_better_model_with_a_clearly_worse_soft_sensor_is_refused(tmp_path, monkeypatch):
    columns, good = logged(1)[0], trained().model
    columns["purity"][np.arange(300) % 25 != 15] = np.nan
    service = service_on(tmp_path, monkeypatch, columns)
    biased = {"purity": [replace(one, offset=one.offset + 0.2) for one in good.estimator.inferred["purity"]]}
    save_bundle(replace(good, estimator=replace(good.estimator, inferred=biased)), tmp_path / "biased")
    with pytest.raises(HybridloopError, match="soft sensor for purity is clearly worse"):
        promote(service, tmp_path / "biased")
    save_bundle(good, tmp_path / "good")
    found = promote(service, tmp_path / "good").comparison.soft_sensors["purity"]
    assert (found.samples, found.errors[0] < 0.03) == (12, True)


def test_data_with_no_lab_values_do_not_lose_the_soft_sensor_in_silence(tmp_path, monkeypatch):
    service = service_on(tmp_path, monkeypatch, logged(1, 400)[0] | {"purity": np.nan})
    bundle, model = retrain(service)
    assert "could not train the soft sensor for purity" in model.scores["verdict"]
    with pytest.raises(HybridloopError, match="by an untested one"):
        promote(service, bundle)
    assert promote(service, bundle, force=True).version
