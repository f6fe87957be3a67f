"""The data of the identification cases: simulated ones from a seed, measured ones from ../shared/data."""

from functools import cache
from pathlib import Path

import numpy as np
import polars as pl
from hybridloop.controller import ServiceFile
from hybridloop.identification import identify
from hybridloop.models import Experiment, Model, ModelFile, load_model, save_bundle
from hybridloop.models.simulation import Simulation
from hybridloop.plant_adapters import read_experiments
from hybridloop.simulator import Rig, Scenario, write_example

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "simulator" / "examples"
DATA = ROOT.parent / "shared" / "data"


def example(name: str, file: str = "model.toml") -> ModelFile:
    return ModelFile.load(EXAMPLES / name / file)


def simulated(
    plant: Model,
    time: np.ndarray,
    start: list[float],
    inputs: np.ndarray,
    random: np.random.Generator | None,
    share: float = 0,
) -> Experiment:
    """Noise is `share` of each value, or else the plant file's. With no generator there is none."""
    spec, simulation = plant.spec, Simulation(plant)
    (outputs,) = simulation.outputs.rows(simulation.run(np.array(start, float), time * spec.seconds, inputs), inputs)
    if random:
        floor, relative = np.array([(table.noise or 0, table.relative_noise) for table in spec.outputs.values()]).T
        outputs += (share * outputs if share else np.hypot(floor, relative * outputs)) * random.standard_normal(
            outputs.shape
        )
    return Experiment.of(
        spec, time, dict(zip([*spec.inputs, *spec.outputs], np.hstack([inputs, outputs]).T)), "simulated"
    )


def reactor_run(seed: int, hours: float, seconds: float, noise: float) -> Experiment:
    """The coolant steps every 30 minutes; the outflow ramps the level to a new value every hour."""
    random, plant = np.random.default_rng(seed), load_model(EXAMPLES / "reactor" / "plant.toml")
    time = np.arange(round(hours * 3600 / seconds)) * seconds / 60
    levels = random.uniform(0.5, 0.8, int(hours) + 2)
    outflow = 0.1 - np.pi * 0.219**2 * np.diff(levels) / 60
    coolant = random.uniform(288, 301, int(2 * hours) + 2)
    inputs = np.column_stack([outflow[(time // 60).astype(int)], coolant[(time // 30).astype(int)]])
    start = [levels[0], random.uniform(0.85, 0.95), random.uniform(312, 324)]
    return simulated(plant, time, start, inputs, random if noise else None, noise)


def cell_culture_batch(asparagine: float, seed: int | None) -> Experiment:
    plant, random = load_model(EXAMPLES / "cell-culture" / "plant.toml"), np.random.default_rng(seed)
    return simulated(
        plant, np.arange(15.0), [0.4, 0.01, 60, 1, asparagine], np.zeros((15, 0)), None if seed is None else random
    )


def sporulation_batch(seed: int, temperature: float, noisy: bool) -> Experiment:
    plant, random = load_model(EXAMPLES / "sporulation" / "plant.toml"), np.random.default_rng(seed)
    start = [random.uniform(0.5, 1.5), random.uniform(10, 20), 0]
    return simulated(plant, np.linspace(0, 15, 20), start, np.full((20, 1), temperature), random if noisy else None)


def tank_step_test(seconds: float, seed: int = 0) -> Experiment:
    scenario = Scenario.load(EXAMPLES / "three-tank" / "rig.toml").model_copy(update={"seed": seed})
    log = Rig(scenario, step_test=True).record(seconds)
    return Experiment.of(example("three-tank"), log.time, log.columns, "step test")


def cascaded_tanks(record: str) -> Experiment:
    """`record` is "Est" for fitting or "Val" for the test."""
    table = pl.read_csv(DATA / "cascaded_tanks" / "dataBenchmark.csv").drop_nulls("uEst")
    columns = {name: table[name + record].to_numpy() for name in "uy"}
    return Experiment.of(example("cascaded-tanks"), 4.0 * np.arange(len(table)), columns, record)


def measured(spec: ModelFile, pattern: str) -> list[Experiment]:
    return read_experiments(spec, sorted(DATA.glob(pattern)))


def without_closures(spec: ModelFile) -> ModelFile:
    """The textbook model: the same file with every closure fixed at zero."""
    text = spec.text.partition("[closures]")[0]
    zeros = "[constants]\n" + "".join(f"{name} = 0\n" for name in spec.closures)
    return ModelFile.parse(text.replace("[constants]\n", zeros) if "[constants]" in text else text + zeros)


def large_model(cells: int = 30, algebraics: int = 2500) -> tuple[str, str]:
    """A chain of tanks with long property calculations, some implicit: the plant's text, and the model's."""
    lines = ["[inputs]", "feed = { min = 0, max = 2 }", "[algebraics]"]
    depth = -(-algebraics // cells) - 2
    for i in range(cells):
        lines.append(f'p{i}_0 = {{ residual = "p{i}_0 + 0.1 * p{i}_0^3 - x{i}", guess = 1 }}')
        lines += [
            f'p{i}_{k} = {{ equals = "0.98 * p{i}_{k - 1} + 0.02 * tanh(x{i} * {1 + k / depth:.3f})" }}'
            for k in range(1, depth + 1)
        ]
        lines.append(f'flow{i} = {{ equals = "0.4 * x{i} + 0.3 * p{i}_{depth}" }}')
    rest = ["[states]"]
    for i in range(cells):
        sink = {2: " - sink_a", 12: " - sink_b"}.get(i, "")
        rest.append(
            f'x{i} = {{ rate = "{f"flow{i - 1}" if i else "feed"} - flow{i}{sink}", min = 0, max = 10, initial = 1 }}'
        )
    rest += ["[outputs]", *(f'y{i} = {{ equals = "x{i}", noise = 0.01 }}' for i in range(0, cells, 2))]
    truth = ['sink_a = { equals = "0.3 * x2 / (1 + x2)" }', 'sink_b = { equals = "0.05 * x12^2" }']
    return "\n".join(lines + truth + rest), "\n".join([*lines, *rest, "[closures]", "sink_a = {}", "sink_b = {}"])


@cache
def learned_tanks() -> Model:
    """The demo's model."""
    return identify(example("three-tank"), [tank_step_test(10_000)]).model


def tank_files(folder: Path, *edits: tuple[str, str]) -> tuple[ServiceFile, Scenario]:
    """The three-tank example with its learned bundle, in a folder."""
    write_example(folder)
    save_bundle(learned_tanks(), folder / "bundles" / "v1")
    text = (folder / "service.toml").read_text()
    for old, new in edits:
        assert old in text
        text = text.replace(old, new)
    return ServiceFile.parse(text, folder / "service.toml"), Scenario.load(folder / "rig.toml")
