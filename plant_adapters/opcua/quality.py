"""What a status code says about a value (OPC UA Part 4, StatusCode; Part 8, Data Access)."""

from typing import Literal, NamedTuple

from asyncua import ua

from ..tags import Tag

_CODE_BITS = 0xFFFF_0000
# InfoType is bits 10 and 11. Only its reserved values void the limit bits: some servers set those and leave it at 0.
_RESERVED_INFO_TYPE = 1 << 11
_LIMIT_SHIFT = 8
Limit = Literal["", "Low", "High", "Constant"]
_LIMITS: tuple[Limit, ...] = ("", "Low", "High", "Constant")


def status_name(code: int) -> str:
    """The library knows no name for a code with any of its 16 flag bits set."""
    return ua.StatusCode(code & _CODE_BITS).name


class Quality(NamedTuple):
    name: str = "Good"
    limit: Limit = ""

    @classmethod
    def of(cls, answer: ua.DataValue) -> "Quality":
        code = 0 if answer.StatusCode is None else answer.StatusCode.value
        return cls(status_name(code), "" if code & _RESERVED_INFO_TYPE else _LIMITS[code >> _LIMIT_SHIFT & 3])

    def __str__(self) -> str:
        return f"{self.name} (limit: {self.limit})" if self.limit else self.name

    @property
    def good(self) -> bool:
        return self.name.startswith("Good")

    @property
    def forced(self) -> bool:
        """The value was put there, and does not follow its source."""
        return self.name.startswith(("GoodLocalOverride", "GoodEdited")) or self.limit == "Constant"

    @property
    def saturated(self) -> bool:
        return self.limit in ("Low", "High")

    def usable_for(self, tag: Tag) -> bool:
        """A forced request, setpoint or read-back is still what the PLC works with. A forced measurement is not."""
        return self.good and not (self.forced and tag.is_measurement)


GOOD = Quality()
