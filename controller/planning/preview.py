"""What is known of the future: the recipes of setpoints, and the plans of measured inputs."""

import numpy as np

from ...models import Model
from ..service_file import ServiceFile, value_at


class Preview:
    """Each is given as the change from now, so that the present value corrects the plan."""

    def __init__(self, service: ServiceFile, model: Model, edges: np.ndarray) -> None:
        self._edges, self._timing, self._spec = edges, model.timing, model.spec
        self._recipes = {i: table.profile for i, table in enumerate(service.controlled.values()) if table.profile}
        self._plans = {name: table.profile for name, table in service.measured.items() if table.profile}
        self.follows = np.isin(np.arange(len(service.controlled)), list(self._recipes))

    def setpoints(self, clock: float) -> np.ndarray | float:
        """A row a node."""
        if not self._recipes:
            return 0.0
        changes = np.zeros((len(self._edges), len(self.follows)))
        for index, profile in self._recipes.items():
            changes[:, index] = value_at(profile, clock + self._edges) - value_at(profile, clock)
        return changes

    def channels(self, clock: float, inputs: np.ndarray) -> np.ndarray | float:
        """A row an interval, at its middle, and one for the horizon's end."""
        if not self._plans:
            return 0.0
        times = np.append((self._edges[:-1] + self._edges[1:]) / 2, self._edges[-1])
        changes, names = np.zeros((len(times), len(self._spec.channels))), list(self._spec.inputs)
        for channel, (source, delay) in enumerate(zip(self._timing.sources, self._timing.delays)):
            if profile := self._plans.get(names[source]):
                table, now = self._spec.inputs[names[source]], inputs[source]
                planned = now + value_at(profile, clock + np.maximum(times - delay, 0)) - value_at(profile, clock)
                changes[:, channel] = planned.clip(min(table.min, now), max(table.max, now)) - now
        return changes
