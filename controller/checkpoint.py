"""What the service must remember across a crash, and the lock that keeps its state folder to one instance."""

import contextlib
import fcntl
import json
import os
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from pydantic import TypeAdapter

from ..models import HybridloopError, InputError
from ..models.files import write_atomically
from .estimation.soft_sensor import Memory

CHECKPOINT_FORMAT = 1


@dataclass(frozen=True)
class Checkpoint:
    shed_reason: str = ""  # empty unless a shed is latched
    memory: Memory | None = None
    input_history: list[list[float]] | None = None
    setpoints: dict[str, tuple[float, float]] = field(default_factory=dict)  # the file's, and the operator's instead
    format: int = CHECKPOINT_FORMAT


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


class CheckpointWriter:
    """Writes the newest checkpoint from a thread, so that a slow disk never delays a cycle."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / "checkpoint.json"
        self._changed = threading.Condition()
        self._pending: Checkpoint | None = None
        self._closing = False
        self.problem = ""
        self._thread = threading.Thread(target=self._work, name="checkpoint", daemon=True)
        self._thread.start()

    def save(self, checkpoint: Checkpoint) -> None:
        with self._changed:
            self._pending = checkpoint
            self._changed.notify()

    def close(self) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify()
        self._thread.join(2)

    def _work(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._pending or self._closing)
                checkpoint, self._pending = self._pending, None
            if checkpoint is None:
                return
            try:
                write_atomically(self._path, _ADAPTER.dump_json(checkpoint))
                self.problem = ""
            except HybridloopError as error:
                self.problem = str(error)


@contextlib.contextmanager
def exclusive_use(folder: Path) -> Iterator[None]:
    """The kernel releases the lock when the process ends, however it ends."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = (folder / "service.lock").open("a+")
    except OSError as error:
        raise HybridloopError(
            f"{folder}: the state folder cannot be used ({error.strerror}). Check `state_dir`."
        ) from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            lock.seek(0)
            raise HybridloopError(
                f"{folder}: another instance (process {lock.read().strip() or 'unknown'}) is already running on this "
                "state folder. Stop it first, or give this service its own `state_dir`."
            ) from None
        with contextlib.suppress(OSError):
            os.ftruncate(lock.fileno(), 0)
            os.write(lock.fileno(), str(os.getpid()).encode())
            for leftover in folder.glob(".*.partial"):
                leftover.unlink()
        yield
