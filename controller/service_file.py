"""The service file: its schema. `service_checks.py` holds it against the model."""

import json
import math
import re
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, ConfigDict, Field, field_validator, model_validator

from ..common.settings import Bounded, Count, Limit, NonNegative, Positive, SettingsFile, Table
from ..models import ModelFile
from ..plant_adapters.opcua.settings import NodeId, OpcUaSettings
from ..plant_adapters.tags import Role, Tag
from . import service_checks


def _in_order(profile: list[list[float]]) -> list[list[float]]:
    if not profile or any(len(point) != 2 for point in profile):
        raise ValueError("each point is [seconds, value]. Write it as [[0, 20], [600, 90]]")
    if profile[0][0] < 0 or any(later[0] <= earlier[0] for earlier, later in pairwise(profile)):
        raise ValueError("its times must be 0 or more, and rise from point to point. For a step, give two close times")
    return profile


def _low_then_high(ends: list[float]) -> list[float]:
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise ValueError("this is a range. Write it as [lowest, highest]")
    return ends


Profile = Annotated[list[list[float]], AfterValidator(_in_order)]


def value_at(profile: Profile, seconds: np.ndarray | float) -> np.ndarray:
    """Linear between the points, and level outside them."""
    times, values = zip(*profile)
    return np.asarray(np.interp(seconds, times, values))


class Scaled(Table):
    """For nodes in raw counts or other units: our value is raw * scale + offset."""

    scale: float = 1.0
    offset: float = 0.0

    @field_validator("scale")
    @classmethod
    def _not_zero(cls, value: float) -> float:
        if value == 0:
            raise ValueError("a scale of 0 would erase the value. Give the size of one raw count")
        return value


class Handshake(Table):
    plc_heartbeat: NodeId | None = None
    heartbeat: NodeId
    request: NodeId | None = None
    status: NodeId | None = None


class Measured(Scaled, Bounded):
    node: NodeId
    noise: Positive | None = None
    critical: bool = True
    max_bad_cycles: Annotated[int, Field(ge=0)] = 3
    max_step: Positive | None = None
    frozen_cycles: Annotated[int, Field(ge=0)] = 8
    on_change: bool = False
    profile: Profile | None = None


class Lab(Scaled, Bounded):
    node: NodeId | None = None
    time_node: NodeId | None = None
    delay: NonNegative = 0.0
    max_age: Positive = 3600.0
    max_surprise: Positive = 6.0
    noise: Positive | None = None


class Manipulated(Scaled, Bounded):
    node: NodeId
    readback: NodeId
    remote: NodeId | None = None
    max_move: Positive | None = None
    min_move: NonNegative = 0.0
    min_node: NodeId | None = None
    max_node: NodeId | None = None
    wound_up_low: NodeId | None = None
    wound_up_high: NodeId | None = None
    tolerance: Positive | None = None
    grace_cycles: Count = 3
    move_weight: Positive = 1.0
    preferred: float | None = None
    cost: float = 0.0
    test_step: Positive | None = None


class Controlled(Scaled, Bounded):
    setpoint: float | None = None
    setpoint_node: NodeId | None = None
    profile: Profile | None = None
    setpoint_min: Limit = -math.inf
    setpoint_max: Limit = math.inf
    min_node: NodeId | None = None
    max_node: NodeId | None = None
    weight: NonNegative = 1.0
    weight_node: NodeId | None = None
    ramp: Positive | None = None
    priority: Count = 1
    limit_priority: Count | None = None
    back_off: NonNegative = 0.0
    test_step: Positive | None = None

    @property
    def tracks(self) -> bool:
        return self.setpoint is not None or self.setpoint_node is not None or self.profile is not None

    @model_validator(mode="after")
    def _has_a_goal(self) -> Self:
        if self.profile and (self.setpoint_node or self.ramp):
            raise ValueError("a `profile` is the setpoint at every moment. Remove `setpoint_node` and `ramp`")
        if any(not self.setpoint_min <= value <= self.setpoint_max for _, value in self.profile or ()):
            raise ValueError("the `profile` must lie between `setpoint_min` and `setpoint_max`. Correct one of them")
        if not (self.tracks or self.min_node or self.max_node or math.isfinite(self.min) or math.isfinite(self.max)):
            raise ValueError("nothing is asked of this variable. Give it a `setpoint`, or a zone with `min` or `max`")
        if (
            not self.setpoint_min
            <= (self.setpoint_min if self.setpoint is None else self.setpoint)
            <= self.setpoint_max
        ):
            raise ValueError("`setpoint` must lie between `setpoint_min` and `setpoint_max`. Correct one of them")
        return self


class Published(Scaled):
    node: NodeId
    sd_node: NodeId | None = None
    quality_node: NodeId | None = None


class Batch(Scaled):
    time_node: NodeId | None = None
    duration: Positive | None = None


class Price(Scaled, Bounded):
    value: float  # until the PLC has given one
    node: NodeId | None = None

    @model_validator(mode="after")
    def _starts_inside(self) -> Self:
        if not self.min <= self.value <= self.max:
            raise ValueError(f"its `value`, {self.value:g}, must lie between `min` and `max`. Correct one of them")
        return self


class Economics(Table):
    maximize: str | None = None
    minimize: str | None = None
    when: Literal["throughout", "end"] = "throughout"
    weight: Positive = 1.0

    @model_validator(mode="after")
    def _one_objective(self) -> Self:
        if (self.maximize is None) == (self.minimize is None):
            raise ValueError("give either `maximize` or `minimize`")
        return self

    @property
    def key(self) -> str:
        return "minimize" if self.maximize is None else "maximize"

    @property
    def expression(self) -> str:
        return str(getattr(self, self.key))

    @property
    def sign(self) -> int:
        """Of the expression, as a cost."""
        return 1 if self.maximize is None else -1


class EstimatorSettings(Table):
    kind: Literal["ekf", "ukf", "mhe"] = "ekf"
    disturbances: list[str] | None = None
    parameters: list[str] = []
    drift: dict[str, NonNegative] = {}
    response_time: Positive | None = None
    outlier_threshold: Positive = 5.0
    window: Annotated[int, Field(ge=1, le=200)] = 10


class RobustEstimatorSettings(EstimatorSettings):
    """No file has these: the service adds them from [robust]."""

    ranges: dict[str, list[float]]


class NmpcSettings(Table):
    algorithm: Literal["auto", "rti", "sqp"] = "auto"
    response_time: Positive | None = None
    intervals: Annotated[int, Field(ge=1, le=1000)] = 30
    blocks: list[Count] | None = None
    targets: bool = True
    substeps: Annotated[int, Field(ge=1, le=64)] | None = None
    stiff: bool | None = None


class FaultSettings(Table):
    plc_heartbeat_cycles: Count = 3
    solver_failures: Count = 3
    write_failures: Count = 2
    on_solver_failure: Literal["hold", "plan"] = "hold"


class HistorianSettings(Table):
    days: Positive = 30.0
    max_cycles: Count = 1_000_000

    def kept_cycles(self, sample_time: float) -> int:
        """Counted, not dated, so that a jump of the clock deletes nothing."""
        return int(min(self.days * 86_400 / sample_time + 1, self.max_cycles))


class DriftSettings(Table):
    threshold: Positive = 5.0
    cycles: Count | None = None


class RetrainSettings(Table):
    on_drift: bool = False
    wait_cycles: Count = 300


class PromotionSettings(Table):
    shadow_cycles: Count = 5
    probation_cycles: Annotated[int, Field(ge=8)] = 400


class OptimizerSettings(Table):
    study: str
    period: Positive | None = None


class HttpSettings(Table):
    listen: str = "127.0.0.1:9108"
    shift: Annotated[float, Field(ge=60)] = 8 * 3600.0
    """Seconds over which the page sums time in control, error and limit hits."""

    @field_validator("listen")
    @classmethod
    def _host_and_port(cls, value: str) -> str:
        found = re.fullmatch(r"\S+:(\d{1,5})", value)
        if not found or int(found[1]) > 65535:
            raise ValueError(f"{value!r} is not host:port. Write it as 127.0.0.1:9108")
        return value


_WRITTEN = {("handshake", "heartbeat"), ("handshake", "status"), ("manipulated", "node")}
_ROLES: dict[str, Role] = {
    "plc_heartbeat": "counter", "heartbeat": "counter", "request": "code", "status": "code", "quality_node": "code",
    "remote": "flag", "wound_up_low": "flag", "wound_up_high": "flag", "time_node": "moment",
}  # fmt: skip


class ServiceFile(SettingsFile):
    model: str
    state_dir: str = "state"
    sample_time: Positive
    horizon: Positive | None = None
    opcua: OpcUaSettings
    handshake: Handshake | None = None
    measured: dict[str, Measured] = {}
    lab: dict[str, Lab] = {}
    manipulated: dict[str, Manipulated] = {}
    controlled: dict[str, Controlled] = {}
    publish: dict[str, Published] = {}
    batch: Batch | None = None
    economics: Economics | None = None
    prices: dict[str, Price] = {}
    robust: dict[str, Annotated[list[float], AfterValidator(_low_then_high)]] = {}
    estimator: EstimatorSettings = EstimatorSettings()
    nmpc: NmpcSettings = NmpcSettings()
    faults: FaultSettings = FaultSettings()
    historian: HistorianSettings = HistorianSettings()
    drift: DriftSettings = DriftSettings()
    retrain: RetrainSettings = RetrainSettings()
    promotion: PromotionSettings = PromotionSettings()
    optimizer: OptimizerSettings | None = None
    http: HttpSettings | None = None
    display: dict[str, str] = {}
    """The page's unit, by variable. Files, API and metrics keep the model's."""

    @property
    def has_targets(self) -> bool:
        """A batch has no steady state, and an economic objective needs none."""
        return self.nmpc.targets and not (self.batch or self.economics)

    def until_batch_ends(self, ahead: np.ndarray, clock: float) -> np.ndarray:
        """Seconds from now, cut short as the horizon is."""
        left = self.batch.duration - clock if self.batch and self.batch.duration else 0
        return np.minimum(ahead, max(left, self.sample_time)) if left > 0 else ahead

    def tags(self) -> list[Tag]:
        """Every node, keyed by its place in the file."""
        tables: list[tuple[str, str, Table]] = [("handshake", "handshake", self.handshake)] if self.handshake else []
        for section in ("measured", "lab", "manipulated", "controlled", "publish", "prices"):
            tables += [(section, f"{section}.{name}", table) for name, table in getattr(self, section).items()]
        tables += [("batch", "batch", self.batch)] if self.batch else []
        tags = []
        for section, place, table in tables:
            for key, node in table:
                if node and (key in _ROLES or key == "readback" or key.endswith("node")):
                    role, written = _ROLES.get(key, "number"), section == "publish" or (section, key) in _WRITTEN
                    role, scale, offset = "number" if section == "batch" else role, 1.0, 0.0
                    if isinstance(table, Scaled) and role == "number" and key != "weight_node":
                        scale, offset = (abs(table.scale), 0.0) if key == "sd_node" else (table.scale, table.offset)
                    tags.append(Tag(f"{place}.{key}", node, written, role, scale, offset))
        return tags

    def check(self) -> None:
        if self.manipulated:
            for key in ("horizon", "handshake", *(() if self.economics else ["controlled"])):
                if not getattr(self, key):
                    raise self.error((key,), "this is required with [manipulated]. Add it.")
            for key, node in self.handshake or ():
                if node is None:
                    raise self.error(("handshake", key), "this key is required with [manipulated]. Add it.")
        elif self.controlled:
            raise self.error(("controlled",), "nothing is manipulated. Add [manipulated], or remove this table.")
        if self.horizon and self.horizon < self.sample_time:
            raise self.error(
                ("horizon",), f"{self.horizon:g} s is shorter than one cycle. Make it at least sample_time."
            )
        for key in ("optimizer", "economics", "robust"):
            if getattr(self, key) and not self.manipulated:
                raise self.error((key,), "nothing is manipulated. Add [manipulated], or remove this table.")
        if self.prices and not self.economics:
            raise self.error(("prices",), "nothing uses them. Add [economics], or remove this table.")
        if self.optimizer and (self.economics or self.batch or any(t.profile for t in self.controlled.values())):
            raise self.error(("optimizer",), "it would compete with [economics], [batch] or a `profile`. Remove one.")
        for name in (name for name, table in self.manipulated.items() if table.cost and (self.economics or self.batch)):
            raise self.error(("manipulated", name, "cost"), "it acts on a steady state. Put it in [economics] instead.")
        for name, table in self.controlled.items():
            if self.optimizer and table.tracks and not (table.setpoint_node or table.ramp):
                raise self.error(("controlled", name), "the optimizer will move this setpoint. Give it a `ramp`.")
        tags = self.tags()
        for tag in (tag for tag in tags if tag.written):
            own_readback = tag.key.removesuffix("node") + "readback"
            for other in tags:
                if other.node == tag.node and other.key not in (tag.key, own_readback):
                    raise self.error(
                        tag.key.split("."), f"this node is written, and {other.key} uses it too. Correct one."
                    )

    def check_against(self, spec: ModelFile) -> None:
        service_checks.check_against(self, spec)

    def limits(self, name: str, spec: ModelFile) -> tuple[float, float]:
        """Of a manipulated input: nothing outside them is ever written."""
        table, model = self.manipulated[name], spec.inputs[name]
        return max(table.min, model.min), min(table.max, model.max)


class _Connection(SettingsFile):
    model_config = ConfigDict(extra="ignore")
    opcua: OpcUaSettings


def connection_of(server: str) -> tuple[OpcUaSettings, Path]:
    """From a URL, or from a service file that need hold no more than [opcua]; with the folder of its paths."""
    if "://" in server:
        return _Connection.parse(f'opcua = {{ url = {json.dumps(server)}, security = "none" }}', "SERVER").opcua, Path()
    return _Connection.load(server).opcua, Path(server).parent
