"""A service's models: versions that never change, and one small file that says which is live."""

import contextlib
import fcntl
import json
import shutil
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

from pydantic import Field, TypeAdapter

from ..common.errors import HybridloopError, InputError
from ..common.files import open_lock, write_atomically
from .bundle import load_model, write_bundle
from .model import Model

REGISTRY_FORMAT = 1
_KEPT_VERSIONS, _KEPT_CHANGES = 10, 200
Version = Annotated[str, Field(pattern=r"^(v\d+)?$")]


@dataclass(frozen=True)
class Change:
    time: float
    action: str  # "configured", "promoted", "refused", "rolled back" or "passed probation"
    version: str
    who: str
    reason: str = ""


@dataclass
class Ledger:
    live: Version = ""
    earlier: list[Version] = field(default_factory=list)  # what rollbacks return to, the latest last
    candidate: Version = ""  # waiting for its spell in shadow
    candidate_of: str = ""
    on_probation: bool = False
    configured: str = ""  # the fingerprint of the service file's model when it was last seen
    versions: int = 0
    history: list[Change] = field(default_factory=list)
    format: int = REGISTRY_FORMAT

    def note(self, action: str, version: str, who: str, reason: str = "") -> None:
        self.history = [*self.history[1 - _KEPT_CHANGES :], Change(time.time(), action, version, who, reason)]

    def make_live(self, version: str, action: str, who: str, reason: str = "") -> None:
        self.earlier = [*self.earlier, self.live][-_KEPT_VERSIONS:] if self.live else []
        self.live, self.candidate, self.on_probation = version, "", action == "promoted"
        self.note(action, version, who, reason)

    def refuse_candidate(self, reason: str) -> None:
        if self.candidate:
            self.note("refused", self.candidate, "service", reason)
            self.candidate = ""

    def roll_back(self, who: str, reason: str = "") -> None:
        if not self.earlier:
            raise HybridloopError("There is no earlier model to roll back to.")
        self.refuse_candidate("a rollback came first.")
        left, self.live, self.on_probation = self.live, self.earlier.pop(), False
        self.note("rolled back", self.live, who, f"It replaces {left}. {reason}".strip())


_ADAPTER = TypeAdapter(Ledger)


class Registry:
    """A version's folder is complete before the ledger names it, so a crash leaves the old model or the new."""

    def __init__(self, state_dir: Path, load: Callable[[Path], Model] = load_model) -> None:
        self._load = load
        self.folder = state_dir / "models"
        self._path = self.folder / "registry.json"

    def read(self) -> Ledger:
        try:
            content = json.loads(self._path.read_bytes())
            if content["format"] > REGISTRY_FORMAT:
                raise InputError(
                    f"{self._path}: format {content['format']} is newer than this program reads. Upgrade hybridloop."
                )
            return _ADAPTER.validate_python(content)
        except (FileNotFoundError, NotADirectoryError):
            return Ledger()
        except PermissionError:
            raise InputError(
                f"{self._path}: this user may not read it. Run as the service's user, and give that user the whole "
                f"state folder: chown -R USER {self.folder.parent}"
            ) from None
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(
                f"{self._path}: it is damaged. Restore it, or move {self.folder} away to start from the service file's model."
            ) from None

    @contextlib.contextmanager
    def changing(self) -> Iterator[Ledger]:
        with open_lock(self.folder / "registry.lock") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            ledger = self.read()
            yield ledger
            if ledger != self.read():
                write_atomically(self._path, _ADAPTER.dump_json(ledger, indent=1))
                self._prune(ledger)

    def add(self, ledger: Ledger, model: Model) -> str:
        ledger.versions += 1
        write_bundle(model, self.folder / f"v{ledger.versions}", None, self._load)
        return f"v{ledger.versions}"

    def load(self, version: str) -> Model:
        return self._load(self.folder / version)

    def current(self, configured: Path) -> Model:
        """The model that a start would use now. Changes nothing."""
        ledger = self.read()
        return self._edited(ledger, configured) or self.load(ledger.live)

    def settle(self, ledger: Ledger, configured: Path) -> None:
        """An edit of the service file's model is newer than any promotion, so it becomes the live version."""
        if model := self._edited(ledger, configured):
            if not ledger.live or self.load(ledger.live).fingerprint != model.fingerprint:
                ledger.make_live(self.add(ledger, model), "configured", "service file", str(configured.name))
            ledger.configured = model.fingerprint

    def _edited(self, ledger: Ledger, configured: Path) -> Model | None:
        if ledger.live and not configured.exists():
            return None
        model = self._load(configured)
        return model if model.fingerprint != ledger.configured else None

    def _prune(self, ledger: Ledger) -> None:
        for entry in self.folder.iterdir():
            if entry.is_dir() and entry.name not in (ledger.live, ledger.candidate, *ledger.earlier):
                recent = entry.name[1:].isdigit() and ledger.versions - 3 < int(entry.name[1:]) <= ledger.versions
                if not recent and (entry.name[1:].isdigit() or entry.name.endswith(".partial")):
                    shutil.rmtree(entry, ignore_errors=True)
