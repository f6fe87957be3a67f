"""What `predict` writes and says for small model files."""

import numpy as np
import polars as pl

from ..support import hybridloop, write


def predicted(folder, equation):
    model = write(folder / "model.toml", f'[inputs]\nu = {{}}\n[outputs]\ny = {{ equals = "{equation}" }}')
    log = write(folder / "log.csv", "time,u\n" + "".join(f"{time},{time - 2}\n" for time in range(6)))
    assert hybridloop("predict", model, log, "--out", folder / "out.csv") == 0
    return pl.read_csv(folder / "out.csv")["y"].to_numpy()


def test_an_output_may_follow_the_time(tmp_path):
    right = [0, 0.25882, 0.5, 0.70711, 0.86603, 0.96593]
    np.testing.assert_allclose(predicted(tmp_path, "sin(2*pi*time/24)"), right, atol=1e-5)


def test_an_output_without_a_value_is_named(tmp_path, capfd):
    np.testing.assert_allclose(predicted(tmp_path, "(u - 1)/log(u/1)")[4:], [1.44270, 1.82048], atol=1e-5)
    assert "y is not finite in 3 of 6 rows" in " ".join(capfd.readouterr().err.split())
