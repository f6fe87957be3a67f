"""The steady-state optimum and the flexibility index. All plants are simulated."""

import tempfile
from pathlib import Path

from hybridloop.models import save_bundle
from hybridloop.operability import Study, flexibility, optimize
from hybridloop.simulator import write_example

from .diagnosis import extended
from .figures import show, target, timed
from .formula_cases import ONE_REACTION, williams_otto, williams_otto_records

_TABLE_7 = {1.8: 921.5, 1.9: 943.2, 2.0: 963.6, 2.1: 982.6, 2.2: 1000.5}
_PROFIT = "5554.1 * (FA + FB) * XP + 125.91 * (FA + FB) * XE - 370.3 * FA - 555.42 * FB"


def _study(folder: Path, model: str, feed: float, seconds: float = 0, extra: str = "", profit: str = _PROFIT) -> Study:
    text = f'model = "{model}"\n'
    text += f'[optimize]\nmaximize = "{profit}"\ndecide = ["FB", "T"]\nfixed.FA = {feed}\ntime_limit = {seconds}\n'
    return Study.parse(text + extra, folder / "study.toml")


def _true_profit(values: dict[str, float]) -> float:
    XE, XP = williams_otto(values["FA"], values["FB"], values["T"])
    return eval(_PROFIT, values | {"XE": XE, "XP": XP})


def optimum() -> None:
    """Williams-Otto beside Lima's table 7; and the true profit at the optimum of the extended one-reaction model."""
    with tempfile.TemporaryDirectory() as name:
        write_example(folder := Path(name), "williams-otto")
        save_bundle(extended(ONE_REACTION, williams_otto_records, 100)[0], folder / "extended")
        rows = []
        for feed, published in _TABLE_7.items():
            best, approximate = (optimize(_study(folder, model, feed)) for model in ("plant.toml", "extended"))
            rows.append(
                (
                    feed,
                    f"{best.objective:.1f}",
                    f"{published}",
                    100 * (1 - _true_profit(approximate.values) / best.objective),
                )
            )
        show(("FA", "our optimum", "table 7", "lost by the extended model, %"), *rows)
        target("the largest loss, in %,", max(row[3] for row in rows), "<=", 1)
        seconds, found = timed(optimize, _study(folder, "plant.toml", 1.8, 60))
        print(f"With SCIP, in {seconds:.1f} s: {found.verdict}")


def black_box() -> None:
    """Williams-Otto as the black box, since the thesis's flowsheets need a proprietary simulator."""
    with tempfile.TemporaryDirectory() as name:
        write_example(folder := Path(name), "williams-otto")
        surrogate = (
            '[surrogates.gain]\ninputs = ["FA", "FB", "T"]\nsimulate = "plant.toml"\n'
            'duration = 5000\nvalue = "profit"\nfamily = "mlp"'
        )
        check = optimize(_study(folder, "plant.toml", 1.8, 0, surrogate, "gain")).surrogates["gain"]
        show(
            ("the surrogate's optimum", check["value"]),
            ("the original there", check["original"]),
            ("the true optimum", 921.5),
        )


def _column(cells: int = 20) -> str:
    """Time runs from 0 to 1 over the loading. Upwind cells; their number stands in for part of the dispersion."""
    lines = ["[inputs]", "cin = {}", "Q = {}", "tload = {}", "[outputs]", 'loss = { equals = "lost" }', "[algebraics]"]
    for i in range(cells):
        rate = f"0.18 * (0.6245 + 0.3755 * (1 - q{i} / 94.72)^2.071)"
        lines.append(f'bind{i} = {{ equals = "{rate} * (246.8 * c{i} / (1 + 246.8 * abs(c{i}) / 94.72) - q{i})" }}')
    lines += ["[states]", f'lost = {{ rate = "c{cells - 1} / cin", initial = 0 }}']
    for i in range(cells):
        flow = f"Q / (0.2 * 0.368) * ({f'c{i - 1}' if i else 'cin'} - c{i}) * {cells / 10}"
        lines.append(f'c{i} = {{ rate = "tload * ({flow} - 0.632 / 0.368 * bind{i})", initial = 0 }}')
        lines.append(f'q{i} = {{ rate = "tload * bind{i}", initial = 0 }}')
    return "\n".join(lines)


def chromatography() -> None:
    """Forster's protein-A column. Assumed: a loss limit of 0.3, upper limits (2.2, 15), and a phase ratio (1 - ε) / ε."""
    ranges = "cin = { min = 0.5, max = 2.2 }\nQ = { min = 4, max = 12 }\ntload = { min = 1, max = 15 }"
    text = 'model = "box.toml"\nconstraints = ["loss <= 0.3"]\n[flexibility]\ncontrols = ["Q"]\n'
    text += "uncertain.cin = { nominal = 1.5, minus = 1, plus = 0.7 }\nuncertain.tload = { nominal = 8, minus = 7, plus = 7 }\n"
    text += (
        '[surrogates.loss]\ninputs = ["cin", "Q", "tload"]\nsimulate = "column.toml"\n'
        'duration = 1\nvalue = "loss"\nsamples = 100\nfamily = "mlp"'
    )
    with tempfile.TemporaryDirectory() as name:
        (Path(name) / "column.toml").write_text(_column())
        (Path(name) / "box.toml").write_text(f'[inputs]\n{ranges}\n[outputs]\nload = {{ equals = "cin * Q * tload" }}')
        found = flexibility(Study.parse(text, Path(name) / "study.toml"))
    show(
        ("", "index", "cin", "tload", "Q"),
        ("ours", found.index, *found.critical.values(), found.controls["Q"]),
        ("the thesis", 0.811, 2.07, 13.67, 4),
    )
    show(("the original's loss there", found.surrogates["loss"]["original"]))


CASES = (optimum, black_box, chromatography)
