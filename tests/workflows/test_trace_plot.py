"""What the plot and the table of a run show, on simulated plants."""

import numpy as np
import pytest
from hybridloop.controller.decisions.step_test import StepTest
from hybridloop.workflows.trace_plot import TracePlot, figure_rows
from hybridloop.workflows.trial import ClosedLoop

from ..support import edit, scenario_in, service_in


def loop_in(folder, cycles, extra=""):
    loop = ClosedLoop(service_in(folder, extra), scenario_in(folder, "request = 2"))
    loop.run(cycles)
    return loop


def curves(trace, axis="y"):
    return {curve.name: curve for curve in TracePlot(trace).panels.figure.data if curve.yaxis == axis}


def test_a_step_test_moves_the_setpoint_line_and_is_no_offset(lag, monkeypatch):
    loop = loop_in(lag, 30, "test_step = 1")
    test, begin = StepTest(loop.controller, 1000), loop.controller.begin
    test._hold = 100  # longer than the two horizons after which an offset is reported

    def stepped(*read):
        cycle = begin(*read)
        assert not test.apply(cycle, loop.controller.mode)
        return cycle

    monkeypatch.setattr(loop.controller, "begin", stepped)
    assert not [cycle.alarms for cycle in (loop.step() for _ in range(75)) if cycle.alarms]
    run = loop.trace.series()
    assert set(np.abs(run["y.setpoint"][30:] - 12)) == {1}
    assert run["true.y"][-1] == pytest.approx(run["y.setpoint"][-1], abs=0.1)


def test_curves_and_figures_are_in_the_units_of_the_page(lag):
    edit(lag / "plant.toml", 'equals = "b"', 'equals = "b", unit = "K"')
    trace = loop_in(lag, 30, 'max = 12.1\n[display]\ny = "degF"').trace
    run, drawn = trace.series(), curves(trace)
    for label, column in (("estimate", "y"), ("measured", "y.measured"), ("true (simulated)", "true.y")):
        assert drawn[label].y == pytest.approx(run[column] * 1.8 - 459.67)
    assert drawn["limit"].y == pytest.approx([12.1 * 1.8 - 459.67] * 2)
    assert drawn["estimate"].line.color != curves(trace, "y2")["applied"].line.color
    rows = dict(figure_rows(trace))
    assert rows["integrated error of y [degF × s]"] == pytest.approx(1.8 * trace.figures()["integrated_error"]["y"])
    assert [label for label in rows if "whole run" in label] == ["integrated error of y, whole run [degF × s]"]


def test_a_lab_sample_is_drawn_once_at_its_sampling_time(lag):
    edit(lag / "plant.toml", "[outputs]", '[outputs]\nz = { equals = "2 * b", noise = 0.1 }')
    loop = loop_in(lag, 20, "[lab.z]")
    loop.controller.laboratory.enter("z", 23.5, 4)  # The last cycle was at 19 s.
    loop.run(5)
    sample = curves(loop.trace, "y3")["lab sample"]
    assert (list(sample.x), list(sample.y)) == ([15], [23.5])


def test_a_long_run_is_in_hours_and_thinned_and_close_events_share_a_label(lag):
    trace = loop_in(lag, 10).trace
    trace.rows = [trace.rows[number % 10] | {"time": 5.0 * number} for number in range(11_000)]
    trace.marks = [(3600, "one"), (3610, "<two>"), (3620, "three"), (36_000, "four")]
    figure = TracePlot(trace).panels.figure
    assert figure.layout.xaxis2.title.text == "time [h]"
    assert max(len(curve.x) for curve in figure.data) <= 4002
    labels = [note for note in figure.layout.annotations if note.hovertext]
    assert [(label.x, label.text) for label in labels] == [(1, "<b>1–3</b>"), (10, "<b>4</b>")]
    assert "&lt;two&gt;" in labels[0].hovertext
