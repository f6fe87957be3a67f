"""A steady state must not depend on the unit of a state that starts at zero."""

import pytest
from hybridloop.operability import Study, optimize

from ..support import write


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_the_optimum_of_a_tank_that_starts_empty(tmp_path, unit):
    write(
        tmp_path / "model.toml",
        f"""[inputs]\nu = {{ min = 0.5, max = 4 }}\nfeed = {{}}
        [states]\nh = {{ rate = "{unit} * (u + feed - tanh(h / {unit}) - h / {unit})", initial = 0 }}
        [outputs]\nlevel = {{ equals = "h / {unit}" }}""",
    )
    goal = '[optimize]\nminimize = "(level - 2)^2"\ndecide = ["u"]\nfixed = { feed = 1 }\ntime_limit = 0'
    found = optimize(Study.load(write(tmp_path / "study.toml", f'model = "model.toml"\n{goal}')))
    assert (found.values["level"], found.values["u"]) == pytest.approx((2, 1.96403), abs=1e-4)
