"""The soft sensor's values and their qualities, as writes."""

import math
from collections.abc import Mapping

from ..estimation.soft_sensor import Estimate
from ..service_file import Published

_GOOD, _UNCERTAIN, _NO_ESTIMATE = range(3)


def published(
    tables: Mapping[str, Published], index: Mapping[str, int], estimate: Estimate | None, doubtful: bool
) -> dict[str, float]:
    """`index` gives each name's place in the estimate."""
    writes: dict[str, float] = {}
    for name, table in tables.items():
        value = sd = math.nan
        if estimate:
            value, sd = float(estimate.values[index[name]]), float(estimate.sd[index[name]])
        if known := math.isfinite(value + sd):
            writes[f"publish.{name}.node"] = value
            if table.sd_node:
                writes[f"publish.{name}.sd_node"] = sd
        if table.quality_node:
            writes[f"publish.{name}.quality_node"] = _NO_ESTIMATE if not known else _UNCERTAIN if doubtful else _GOOD
    return writes
