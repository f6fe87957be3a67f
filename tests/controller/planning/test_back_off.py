"""A robust zone's margin for what the estimate cannot know."""

import numpy as np
import pytest
from hybridloop.controller.planning.back_off import farthest
from scipy.optimize import minimize

from ...scenarios import closed_loop
from ...support import manipulated, measured, service_text, write

# The sensor shows only the product of the two values, and the stock depends on one.
PRODUCT = """
constants = { rate = 1.0, heat = 1.0 }
inputs.u = { min = 0, max = 1 }
states.x = { rate = "(rate * heat * u - x) / 2", initial = 0, initial_sd = 0 }
states.stock = { rate = "rate * u / 10", initial = 0, initial_sd = 0 }
outputs.y = { equals = "x", noise = 0.002 }
"""


@pytest.mark.parametrize("seed", range(6))
def test_the_farthest_point_in_a_ball_and_a_box_is_the_one_that_scipy_finds(seed):
    random, count = np.random.default_rng(seed), 1 + seed % 3
    rows, root = random.normal(size=(4, count + 1)), random.normal(size=(count, count))
    rows[0, -1], root[:, 0] = 0, root[:, 0] * (seed < 4)  # no other doubt; a direction that is known exactly
    low, high = -random.uniform(0, 3, count), random.uniform(0, 3, count)

    def room(point):
        return np.concatenate([[4 - point @ point], root @ point[:-1] - low, high - root @ point[:-1]])

    for row, point in zip(rows, farthest(rows, root, low, high, 2)):
        best = minimize(np.dot, 0 * row, args=(-row,), constraints={"type": "ineq", "fun": room}, tol=1e-10)
        assert room(point).min() > -1e-8
        assert row @ point == pytest.approx(-best.fun, abs=1e-5)


def test_a_product_that_is_measured_does_not_rule_out_its_factors(tmp_path):
    tables = '[controlled.stock]\nmax = 2\n[batch]\n[economics]\nmaximize = "stock"\n[robust]\n'
    text = service_text(f"{measured('y')}{manipulated('u')}{tables}rate = [0.5, 1.5]\nheat = [0.5, 1.5]", horizon=12)
    write(tmp_path / "service.toml", text.replace("plant.toml", "model.toml"))
    write(tmp_path / "model.toml", PRODUCT)
    run, _ = closed_loop(tmp_path, plant=PRODUCT.replace("1.0, heat = 1.0", "1.5, heat = 0.5"), duration=40)
    assert 1.8 < run["true.stock"].max() < 2.02
