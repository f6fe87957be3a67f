"""The Tennessee Eastman process: from a step test to a supervisor over its PI layer, beside that layer alone."""

import numpy as np

from .figures import show, target
from .foreign import accepted, build_fmu, columns, hybridloop, review, workplace

SETPOINTS, PRESSURE_LIMIT = {"production": 22.95, "G": 53.72}, 2895
DRAFT = (
    "draft steps.csv --input production_setpoint --input G_setpoint --output production --output G --output pressure "
    "--disturbance separator_level --disturbance reactor_level "
    "--range production_setpoint=20..26 --range G_setpoint=48..60 --out model.toml --service service.toml"
)


def _errors(run: dict[str, np.ndarray], name: str) -> list[float]:
    """Mean absolute ones: the actual value's, the sensor's reading's, and the sensor's own, which no control removes."""
    actual, read = run[f"true.actual_{name}"], run[f"true.{name}"]
    return [np.abs(error).mean() for error in (actual - SETPOINTS[name], read - SETPOINTS[name], read - actual)]


def supervisor() -> None:
    """Production in m3/h and %G through upsets 1 and 8, for 120 h each. A trip of the plant ends it with an error."""
    with workplace("eastman") as folder:
        build_fmu(folder / "eastman_plant.py", "eastman.fmu")
        hybridloop(folder, "simulate step_test.toml --step-test --offline --out steps.csv")
        hybridloop(folder, DRAFT)
        hybridloop(folder, "identify model.toml steps.csv --out model.bundle")
        goals = {name: {"setpoint": value} for name, value in SETPOINTS.items()} | {"pressure": {"max": PRESSURE_LIMIT}}
        review(folder / "service.toml", controlled=goals)
        runs = {}
        for upset in ("upset1", "upset8"):
            text = (folder / f"{upset}.toml").read_text()
            alone = text.replace("request = 2", "").replace("expect =", "# expect =")
            (folder / "alone.toml").write_text(alone.replace("set = { seed", "set = { G_feedback = true, seed"))
            hybridloop(folder, "simulate alone.toml --offline --out alone.csv")
            runs[upset] = accepted(folder, upset), columns(folder / "alone.csv")
    rows = []
    for upset, (ours, layer) in runs.items():
        for name in SETPOINTS:
            (actual, read, floor), (their_actual, their_read, _) = _errors(ours, name), _errors(layer, name)
            rows.append((upset, name, actual, their_actual, read, their_read, floor))
    show(("", "", "our actual error", "the layer's", "our measured error", "the layer's", "the sensor's floor"), *rows)
    show(
        ("highest kPa", "ours", "the layer's"),
        *((u, *(r["true.pressure"].max() for r in two)) for u, two in runs.items()),
    )
    target("our actual error over the layer's, at worst", max(row[2] / row[3] for row in rows), "<=", 1)
    target("the same of the measured error", max(row[4] / row[5] for row in rows), "<=", 1)


CASES = (supervisor,)
