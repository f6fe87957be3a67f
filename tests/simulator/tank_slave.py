"""A tank as an FMI 2 slave for pythonfmu. Each step is solved exactly."""

import math

from pythonfmu import Boolean, Fmi2Causality, Fmi2Slave, Fmi2Variability, Integer, Real


class Tank(Fmi2Slave):
    """d level / dt = (gain * pumps * inflow + load - level) / tau, and nothing flows in while it is shut."""

    def __init__(self, **keywords):
        super().__init__(**keywords)
        self.inflow, self.pumps, self.shut = 1.0, 1, False
        self.gain, self.load, self.tau, self.burst = 2.0, 0.0, 10.0, 1e9
        self.level, self.clock, self.steps, self.full, self.last_step = 2.0, 0.0, 0, False, 0.0
        discrete, parameter = {"variability": Fmi2Variability.discrete}, {"causality": Fmi2Causality.parameter}
        taken, given = {"causality": Fmi2Causality.input}, {"causality": Fmi2Causality.output}
        for kind, name, attribute, keys in [
            (Real, "feed.flow", "inflow", taken),
            (Integer, "pumps", "pumps", taken | discrete),
            (Boolean, "shut", "shut", taken | discrete),
            (Real, "feed.gain", "gain", parameter | {"variability": Fmi2Variability.tunable}),
            (Real, "load", "load", parameter | {"variability": Fmi2Variability.tunable}),
            (Real, "burst", "burst", parameter | {"variability": Fmi2Variability.tunable}),
            (Real, "tau", "tau", parameter | {"variability": Fmi2Variability.fixed}),
            (Real, "tank.level", "level", given),
            (Real, "y[1]", "clock", given),
            (Real, "y[2]", "load", given),
            (Integer, "status", "steps", given | discrete),
            (Boolean, "full", "full", given | discrete),
            (Real, "solver.step", "last_step", {"causality": Fmi2Causality.local}),
        ]:
            access = {
                "getter": lambda a=attribute: getattr(self, a),
                "setter": lambda v, a=attribute: setattr(self, a, v),
            }
            self.register_variable(kind(name, **keys, **access), nested=False)

    def do_step(self, current_time, step_size):
        if abs(current_time - self.clock) > 1e-9:
            raise ValueError("the steps do not join")
        if self.level > self.burst:
            raise ValueError("the tank has burst")
        goal = (0 if self.shut else self.gain * self.pumps * self.inflow) + self.load
        self.level = goal + (self.level - goal) * math.exp(-step_size / self.tau)
        self.clock, self.steps, self.last_step = current_time + step_size, self.steps + 1, step_size
        self.full = self.level > 3
        return True
