"""The Tennessee Eastman process under Ricker's PI layer, both from tep-studio, as a pythonfmu class."""

from dataclasses import replace

import numpy as np
from pythonfmu import Boolean, Fmi2Causality, Fmi2Slave, Fmi2Variability, Integer, Real
from tep_studio import TennesseeEastmanProcess
from tep_studio.control import RickerMultiLoopController
from tep_studio.control.registry import RICKER_MODE1

HOUR, SCAN = 3600, 9.0  # seconds
# The kernel's flags: all outputs, and upsets that draw random numbers apart from the noise; then, no noise.
_FLAGS, _NO_NOISE = 0x2F, 0x10
_UPSETS, _G_IN_PRODUCT = 28, 94
_SENSORS = {"production": 16, "G": 39, "pressure": 6, "separator_level": 11, "reactor_level": 7}
_SETPOINTS = {"production_setpoint": "production_rate", "G_setpoint": "pct_g", "pressure_setpoint": "reactor_pressure"}
# The package multiplies the %G loop's output by the production index, about 100, where Ricker divides by it. As shipped,
# turning that loop on trips the plant within half an hour.
_NOMINAL = RICKER_MODE1.nominal
_LAYER = replace(
    RICKER_MODE1,
    nominal=replace(
        _NOMINAL,
        ff_gain_d=_NOMINAL.ff_gain_d / _NOMINAL.fp_base**2,
        ff_gain_e=_NOMINAL.ff_gain_e / _NOMINAL.fp_base**2,
    ),
)


class Eastman(Fmi2Slave):
    """Its sensors have the plant's own noise and delays. The outputs `actual_…` have none, and are for scoring.

    The layer's own loop on the %G analyser runs with `G_feedback`. A supervisor takes that loop's place.
    """

    def __init__(self, **options: object) -> None:
        super().__init__(**options)
        self.production_setpoint, self.G_setpoint, self.pressure_setpoint = 22.95, 53.72, 2705.0
        self.upset, self.seed, self.G_feedback = 0, 1, False
        self.register_variable(
            Boolean("G_feedback", causality=Fmi2Causality.parameter, variability=Fmi2Variability.fixed)
        )
        for name, variability in (("upset", Fmi2Variability.tunable), ("seed", Fmi2Variability.fixed)):
            self.register_variable(Integer(name, causality=Fmi2Causality.parameter, variability=variability))
        for name in _SETPOINTS:
            self.register_variable(Real(name, causality=Fmi2Causality.input))
        for name in (*_SENSORS, "actual_production", "actual_G"):
            setattr(self, name, 0.0)
            self.register_variable(Real(name, causality=Fmi2Causality.output))

    def exit_initialization_mode(self) -> None:
        self._plant, self._quiet = (TennesseeEastmanProcess(ms_flag=flags) for flags in (_FLAGS, _FLAGS | _NO_NOISE))
        self._quiet.reset()
        self._readings, _ = self._plant.reset(seed=self.seed)
        self._layer = RickerMultiLoopController(registry=_LAYER, enable_pct_g_feedback=self.G_feedback)
        self._layer.reset(self._readings)
        self._read()

    def do_step(self, current_time: float, step_size: float) -> bool:
        plant, layer, scans = self._plant, self._layer, max(round(step_size / SCAN), 1)
        layer.setpoints = replace(layer.setpoints, **{key: getattr(self, name) for name, key in _SETPOINTS.items()})
        upsets = (np.arange(1, _UPSETS + 1) == self.upset).astype(float)
        for _ in range(scans):
            valves, _ = layer.compute_action(self._readings, time=plant.time)
            result = plant.advance(valves, control_interval=step_size / scans / HOUR, disturbances=upsets)
            self._readings = result.measurements
            if result.shutdown_status["terminated"]:
                self.log(f"Tripped: {result.shutdown_status['message']}")
                return False
        self._read()
        return True

    def _read(self) -> None:
        for name, index in _SENSORS.items():
            setattr(self, name, self._readings[index])
        quiet = self._quiet.kernel.outputs(self._plant.time, self._plant.state)
        self.actual_production = quiet["measurements"][_SENSORS["production"]]
        self.actual_G = 100 * quiet["concentration_monitors"][_G_IN_PRODUCT]
