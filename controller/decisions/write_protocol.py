"""The order of a cycle's writes: setpoints, then the status, then the heartbeat, each only if those before arrived."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class Delivery:
    """How far a cycle's writes have got. All are by tag."""

    accepted: dict[str, float] = field(default_factory=dict)
    refused: dict[str, str] = field(default_factory=dict)  # with the reason
    unanswered: dict[str, float] = field(default_factory=dict)  # these may or may not have arrived

    def after(self, call: Mapping[str, float], refused: Mapping[str, str] | None) -> "Delivery":
        """`refused` is None if the call got no answer."""
        if refused is None:
            return Delivery(self.accepted, self.refused, dict(call))
        accepted = {key: value for key, value in call.items() if key not in refused}
        return Delivery(self.accepted | accepted, self.refused | dict(refused))

    def lacks(self, part: Mapping[str, float]) -> bool:
        """Whether these have yet to be sent."""
        return any(key not in self.accepted and key not in self.refused for key in part)


@dataclass(frozen=True, slots=True)
class Outgoing:
    """All that a cycle may write, by tag. A part that must not be sent is empty."""

    values: dict[str, float] = field(default_factory=dict)  # setpoints and published estimates
    status: dict[str, float] = field(default_factory=dict)
    heartbeat: dict[str, float] = field(default_factory=dict)
    in_control: bool = False
    status_is_shown: bool = False  # the PLC has this status already

    def next_call(self, done: Delivery) -> dict[str, float]:
        """Empty when nothing more may be written."""
        if done.unanswered or (done.refused and self.in_control):
            return {}
        if done.lacks(self.values):
            return self.values
        status = self.status if done.lacks(self.status) else {}
        heartbeat = self.heartbeat if done.lacks(self.heartbeat) and not done.refused else {}
        # A call is not atomic, so the two share one only if the status cannot be untrue.
        return status if status and not self.status_is_shown else status | heartbeat
