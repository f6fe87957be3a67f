"""What the service must remember across a crash."""

import contextlib
import json
from dataclasses import dataclass, field
from pathlib import Path

from pydantic import TypeAdapter

from ...common.files import write_atomically
from ...models import InputError
from ..estimation.starts import Memory

CHECKPOINT_FORMAT = 1


@dataclass(frozen=True)
class Checkpoint:
    shed_reason: str = ""  # empty unless a shed is latched
    memory: Memory | None = None
    input_history: list[list[float]] | None = None
    setpoints: dict[str, tuple[float, float]] = field(default_factory=dict)  # the file's, and the operator's instead
    time: float = 0.0
    control_requested: bool = False
    lost_reason: str = ""  # empty unless a loss of control is latched
    clock: float = 0.0  # the model's time, in seconds
    missed_a_part: bool = False  # of the present batch
    format: int = CHECKPOINT_FORMAT

    def to_json(self) -> bytes:
        return _ADAPTER.dump_json(self)


_ADAPTER = TypeAdapter(Checkpoint)


def load_checkpoint(folder: Path) -> Checkpoint | None:
    path = folder / "checkpoint.json"
    try:
        content = json.loads(path.read_bytes())
        if content["format"] > CHECKPOINT_FORMAT:
            raise InputError(
                f"{path}: format {content['format']} is newer than this program reads. Upgrade hybridloop."
            )
        return _ADAPTER.validate_python(content)
    except FileNotFoundError:
        return None
    except (OSError, ValueError, KeyError, TypeError):
        with contextlib.suppress(OSError):
            write_atomically(path.with_suffix(".damaged"), path.read_bytes())
        return Checkpoint("The checkpoint was damaged, and may have held a shed.")
