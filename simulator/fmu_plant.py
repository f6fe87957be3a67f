"""A co-simulation FMU as a scenario's plant: its inputs are loops, and its outputs sensors."""

import math
import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from ..common.errors import HybridloopError, InputError, suggest
from ..common.settings import Key
from ..models.channels import SAME_MOMENT
from ..models.expressions import NAME
from ..models.model_file import RESERVED, Input, Output
from .fmu import Fmu
from .fmu_file import Variable
from .plant import Plant
from .scenario import OBSERVED, LoopSpec, Scenario, SensorSpec

_TAKEN = (*RESERVED, *OBSERVED)


def plain_name(name: str) -> str:
    """`tank.level` is tank_level, and `y[2]` is y_2."""
    plain = name if NAME.fullmatch(name) else "_".join(re.findall(r"\w+", name, re.ASCII))
    plain = plain if NAME.fullmatch(plain) else f"_{plain}"
    return f"{plain}_" if plain in _TAKEN else plain


class _StartedInput(Input):
    initial: float

    @property
    def start(self) -> float:
        return self.initial


@dataclass(frozen=True)
class _Port:
    """A variable in the scenario's unit, which is the FMU's value * factor + offset."""

    variable: Variable
    factor: float = 1.0
    offset: float = 0.0

    def outward(self, value: float) -> float:
        return value * self.factor + self.offset

    def inward(self, value: float) -> tuple[Variable, float]:
        """Rounding must not take it past a limit."""
        return self.variable, min(max((value - self.offset) / self.factor, self.variable.min), self.variable.max)

    def as_input(self) -> Input:
        variable = self.variable
        low, high = sorted(map(self.outward, (variable.min, variable.max)))
        return _StartedInput.model_construct(min=low, max=high, initial=self.outward(variable.starts[variable.index]))


@dataclass(frozen=True)
class _Signature:
    name: str
    inputs: dict[str, Input]
    outputs: dict[str, Output]
    parameters: dict[str, Variable]
    constants: tuple[str, ...] = ()
    seconds: float = 1.0

    @property
    def reported(self) -> list[str]:
        return list(self.outputs)


class FmuPlant(Plant):
    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._fmu = scenario, Fmu(scenario.resolve(scenario.plant))
        try:
            self._connect()
            self._seconds = 0.0
            self.recharge()
        except BaseException:
            self.close()
            raise

    def _connect(self) -> None:
        scenario, fmu = self._scenario, self._fmu
        plain = {name: plain_name(name) for name in fmu.variables}
        claims = Counter(plain.values())  # A plain name that could mean two variables means neither.
        self._named = {plain[n]: v for n, v in fmu.variables.items() if claims[plain[n]] == 1} | fmu.variables
        self._inputs = self._ports("loops", scenario.loops, "input", {})
        self._outputs = self._ports("sensors", scenario.sensors, "output", self._inputs)
        if not self._outputs:
            raise InputError(f"{fmu.path}: the FMU has no outputs. Name its variables in a scenario's [sensors].")
        ports = self._inputs | self._outputs
        looped = {port.variable.name for port in self._inputs.values()}
        self._parameters = {
            n: v for n, v in self._named.items() if v.settable and v.name not in looped and n not in ports
        }
        inputs = {name: port.as_input() for name, port in self._inputs.items()}
        outputs = {name: Output(equals=port.variable.name) for name, port in self._outputs.items()}
        whole = {name for name, port in ports.items() if port.variable.whole}
        super().__init__(_Signature(fmu.name, inputs, outputs, self._parameters), scenario, whole)
        self._whole_inputs = np.array([name in whole for name in inputs], bool)
        self._adjusted = self._settings_at_start(looped)
        fixed = None if fmu.steps_vary else fmu.declared_step or scenario.sample_time
        self._step = scenario.communication_step or fixed

    def _ports(
        self, section: str, tables: Mapping[str, LoopSpec | SensorSpec], causality: str, others: Mapping[str, _Port]
    ) -> dict[str, _Port]:
        """Those that the scenario lists, and under their plain names the FMU's other ones, in the FMU's order."""
        ports = {name: self._port((section, name), name, table) for name, table in tables.items()}
        listed = {port.variable.name for port in ports.values()}
        if section == "loops" and len(listed) < len(ports):
            raise self._scenario.error((section,), "two loops drive the same variable of the FMU. Remove one.")
        for name in sorted(ports.keys() & others.keys()):
            raise self._scenario.error(
                (section, name), "a loop has this name. Give the sensor another, and `variable`."
            )
        for own, variable in self._fmu.variables.items():
            if variable.causality == causality and own == variable.name and own not in listed:
                if rival := ports.get(name := plain_name(own)) or others.get(name):
                    raise InputError(
                        f"{self._fmu.path}: both {rival.variable.name!r} and {own!r} would be called {name}. In a "
                        f"scenario, give the second another name: [{section}.NAME] with variable = {own!r}."
                    )
                ports[name] = _Port(variable)
        order = {name: place for place, name in enumerate(self._fmu.variables)}
        return dict(sorted(ports.items(), key=lambda item: order[item[1].variable.name]))

    def _port(self, key: Key, name: str, table: LoopSpec | SensorSpec) -> _Port:
        error, wanted, driven = self._scenario.error, table.variable or name, isinstance(table, LoopSpec)
        if wanted not in self._named:
            known = [own for own, variable in self._fmu.variables.items() if variable.tunable or not driven]
            known = known if table.variable else [plain_name(n) if plain_name(n) in self._named else n for n in known]
            raise error(key, f"the FMU has no numeric variable {wanted!r}. {suggest(wanted, known)}")
        variable = self._named[wanted]
        if name != plain_name(name):
            raise error(key, f"this cannot be a name here. Call it {plain_name(name)}, with variable = {wanted!r}.")
        if driven and not variable.tunable:
            raise error(key, f"{variable.name!r} is neither an input of the FMU nor a tunable parameter. Choose one.")
        if table.unit in (None, variable.unit):
            return _Port(variable)
        if table.unit not in variable.display_units:
            units = [*filter(None, [variable.unit]), *variable.display_units]
            problem = f"the FMU does not define {table.unit!r} for {variable.name!r}."
            raise error((*key, "unit"), f"{problem} {suggest(str(table.unit), units)}")
        return _Port(variable, *variable.display_units[table.unit])

    def _settings_at_start(self, looped: Collection[str]) -> dict[str, float]:
        """Refuses now what the FMU would refuse later, or would never hear of."""
        scenario, settings = self._scenario, {}
        ports = {name: _Port(variable) for name, variable in self._parameters.items()} | self._outputs
        for index, event in enumerate(scenario.events):
            for name, value in event.set.items():
                if name not in ports or name in scenario.variables:
                    continue
                key, port, variable = ("events", index, "set", name), ports[name], ports[name].variable
                if not variable.settable or variable.name in looped:
                    raise scenario.error(
                        key, f"this sensor only reads {variable.name!r}. Set a loop, a parameter or a start value."
                    )
                if event.at and not variable.tunable:
                    raise scenario.error(
                        key, "the FMU fixes this at its start. Set it `at` 0, or export it as tunable."
                    )
                if event.at and name in self._outputs:
                    remedy = f"Give the sensor another name, with variable = {variable.name!r}, and set the parameter."
                    raise scenario.error(key, f"this is a sensor, so the FMU would not feel it. {remedy}")
                taken = port.as_input()
                if not taken.min <= value <= taken.max or (variable.whole and value != round(value)):
                    kind = "a whole number" if variable.whole else "a value"
                    raise scenario.error(key, f"found {value:g}; the FMU takes {kind} in {taken.min:g}..{taken.max:g}.")
                if not event.at:
                    settings[variable.name] = port.inward(value)[1]
        return settings

    def recharge(self) -> None:
        parameters = [(self._fmu.variables[name], value) for name, value in self._adjusted.items()]
        self._fmu.start([*parameters, *map(_Port.inward, self._inputs.values(), self.delivered)])
        self._charged_at, self._steps = self._seconds, 0
        self._fmu_time, self._owed, self._area = 0.0, 0.0, np.zeros(len(self._inputs))
        self._stale = True
        self._read()

    def adjust(self, name: str, value: float) -> None:
        variable = self._parameters[name]
        if variable.tunable:  # The others were set before initialisation.
            self._adjusted[variable.name] = float(value)
            self._fmu.set([(variable, value)], f"for {variable.name!r} at {self._seconds:g} s")

    def _run(self, inputs: np.ndarray, seconds: float) -> None:
        """An FMU with a fixed step takes one whenever one is due, with the mean of its inputs since the last."""
        self._seconds += seconds
        if self._step is None:
            self._take_step(inputs, seconds)
            self._fmu_time += seconds
        else:
            while self._owed + seconds >= self._step * (1 - SAME_MOMENT):
                part = self._step - self._owed
                mean = (self._area + inputs * part) / self._step if self._owed else inputs
                # Between modes 0 and 2 there is no mode 1.
                self._take_step(np.where(self._whole_inputs, inputs, mean), self._step)
                self._steps, self._owed, self._area = self._steps + 1, 0.0, np.zeros(len(inputs))
                self._fmu_time, seconds = self._steps * self._step, seconds - part
            self._owed, self._area = self._owed + seconds, self._area + inputs * seconds
        self._read()

    def _take_step(self, inputs: np.ndarray, seconds: float) -> None:
        began = self._charged_at + self._fmu_time
        self._fmu.set(map(_Port.inward, self._inputs.values(), inputs.tolist()), f"for its inputs at {began:g} s")
        self._fmu.step(self._fmu_time, seconds, f"from {began:g} s to {began + seconds:g} s")
        self._stale = True

    def _read(self) -> None:
        """Only after a step or the start: FMI 2 allows no reading between a setting and the next step."""
        if not self._stale:
            return
        when, ports = f"at {self._seconds:g} s", self._outputs
        values = self._fmu.get([port.variable for port in ports.values()], when)
        for port, value in zip(ports.values(), values):
            if not math.isfinite(value):
                self.close()
                inputs = ", ".join(f"{name} = {value:g}" for name, value in zip(self._inputs, self.delivered))
                raise HybridloopError(
                    f"{self._fmu.path}: {when} the FMU's {port.variable.name!r} is {value}. Check its parameters and "
                    f"inputs ({inputs or 'it has none'}), or try a shorter `communication_step`."
                )
        self._truth, self._stale = dict(zip(ports, map(_Port.outward, ports.values(), values))), False

    def truth(self) -> dict[str, float]:
        return dict(self._truth)

    def close(self) -> None:
        self._fmu.close()
