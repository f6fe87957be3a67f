"""An FMU's archive: unpacking it, what it says of its variables, and a binary for this machine."""

import itertools
import math
import shutil
import sys
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..common.compiler import compile_library
from ..common.errors import HybridloopError, InputError
from ..models.model_file import SECONDS

_NOT_NUMBERS = ("String", "Binary", "Clock")
_TRUE = ("true", "1")
_LARGEST_REAL = 1e38  # about that of a PLC. Tools write a larger limit, such as 1e60, to mean none.


@dataclass(frozen=True)
class Variable:
    """One number of an FMU: a scalar, or the element at `index` of an array that begins as `starts`."""

    name: str
    reference: int
    type: str  # as in the names of the FMI's get and set functions
    causality: str
    tunable: bool  # it can be set between steps
    settable: bool  # it can be set before initialisation
    index: int
    starts: tuple[float, ...]
    min: float
    max: float
    choices: Sequence[int] | None  # all that a whole number's type can hold; None for a real number
    unit: str
    display_units: dict[str, tuple[float, float]]  # factor and offset, from `unit`

    @property
    def slot(self) -> tuple[str, int, int]:
        """What its aliases share."""
        return self.type, self.reference, self.index

    @property
    def whole(self) -> bool:
        return self.choices is not None


def unpack(path: Path, folder: Path) -> Any:
    """Returns FMPy's model description, once `folder` holds a co-simulation FMU with a binary for this machine."""
    try:
        import fmpy
    except ImportError:
        raise HybridloopError(f"{path}: an FMU needs FMPy. Install it with `pip install 'hybridloop[fmu]'`.") from None
    _extract(path, folder)
    if not (folder / "modelDescription.xml").is_file():
        raise InputError(f"{path}: this archive is no FMU: it has no modelDescription.xml at its top. Export it again.")
    try:
        # Many tools break the schema in harmless ways.
        description = fmpy.read_model_description(folder, validate=False)
        _complete(description, ElementTree.parse(folder / "modelDescription.xml").getroot())
    except Exception as error:  # FMPy raises all kinds, and plain ones.
        problem = str(error).replace(f"{folder}/", "").rstrip(".")
        raise InputError(f"{path}: its modelDescription.xml cannot be read ({problem}). Export it again.") from None
    if description.fmiVersion == "1.0":
        raise InputError(f"{path}: this FMU is of FMI 1. Export it for FMI 2 or 3.")
    if description.coSimulation is None:
        kind = "model exchange" if description.modelExchange else "scheduled execution"
        raise InputError(f"{path}: this FMU is for {kind} only, and has no solver. Export it for co-simulation.")
    platform = fmpy.platform if description.fmiVersion == "2.0" else fmpy.platform_tuple
    library = (
        folder / "binaries" / platform / f"{description.coSimulation.modelIdentifier}{fmpy.sharedLibraryExtension}"
    )
    if not library.is_file():
        _build(path, folder, description, library, Path(fmpy.__file__).parent / "c-code")
    return description


def _complete(description: Any, root: ElementTree.Element) -> None:
    """FMPy overlooks an unsigned number's limits, that a value is a difference, and that a display unit is inverse."""
    written = {
        element.get("name"): next(element.iterfind("Real"), element) for element in root.iterfind("ModelVariables/*")
    }
    for variable in description.modelVariables:
        element = written[(variable.alias or variable).name]
        variable.min, variable.max = element.get("min", variable.min), element.get("max", variable.max)
        if relative := element.get("relativeQuantity"):
            variable.relativeQuantity = relative in _TRUE
    for unit, element in zip(description.unitDefinitions, root.iterfind("UnitDefinitions/Unit")):
        both = zip(unit.displayUnits, element.iterfind("DisplayUnit"))
        unit.displayUnits = [shown for shown, own in both if shown.factor and own.get("inverse") not in _TRUE]


def _extract(path: Path, folder: Path) -> None:
    try:
        archive = zipfile.ZipFile(path)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        raise InputError(f"{path}: this is no FMU: it is not a zip archive, or is cut short. Copy it again.") from None
    with archive:
        size = sum(member.file_size for member in archive.infolist())
        if size > shutil.disk_usage(folder).free:
            raise HybridloopError(
                f"{path}: it unpacks to {size / 2**20:,.0f} MiB, and {folder.parent} has less room. Set TMPDIR."
            )
        try:
            for member in archive.infolist():
                member.filename = member.filename.replace("\\", "/")  # as some tools on Windows write them
                archive.extract(member, folder)
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError, OSError) as error:
            raise InputError(f"{path}: the archive is damaged ({error}). Copy it again.") from None


def _build(path: Path, folder: Path, description: Any, library: Path, headers: Path) -> None:
    identifier = description.coSimulation.modelIdentifier
    builds = [build for build in description.buildConfigurations if build.modelIdentifier == identifier]
    if not builds:
        others = sorted({file.parent.name for file in folder.glob("binaries/*/*")} - {library.parent.name})
        raise InputError(
            f"{path}: it has no binary for this machine ({library.parent.name})"
            f"{', only for ' + ', '.join(others) if others else ''}, and lists no C sources. "
            f"Export it for {library.parent.name}, or with its sources."
        )
    sources = folder / "sources"
    # Sources may put their model's name before each function's, for static linking. FMPy's headers undo that.
    shutil.copytree(headers, sources, dirs_exist_ok=True)
    arguments = ["-O2", "-I.", "-DFMI3_OVERRIDE_FUNCTION_PREFIX"]
    if sys.platform == "linux":
        arguments.append("-Wl,-Bsymbolic")  # or a function such as its `step` gives way to the C library's
    for files in builds[0].sourceFileSets:
        arguments += [f"-I./{name}" for name in files.includeDirectories]
        wanted = [macro for macro in files.preprocessorDefinitions if not macro.optional]
        arguments += [f"-D{macro.name}={macro.value}" if macro.value else f"-D{macro.name}" for macro in wanted]
        arguments += [f"./{name}" for name in files.sourceFiles]
    compile_library(f"{path} (it has sources, and no binary for this machine)", sources, arguments, library)


def seconds_in_time_unit(path: Path, description: Any) -> float:
    unit = next((_attribute(v, "unit") for v in description.modelVariables if v.causality == "independent"), None)
    if not unit or unit in SECONDS:
        return SECONDS[unit or "s"]
    base = next((defined.baseUnit for defined in description.unitDefinitions if defined.name == unit), None)
    if not (base and base.s == 1 and base.factor > 0):
        raise InputError(f"{path}: its time is in {unit!r}, which it does not relate to seconds. Export it in seconds.")
    return base.factor


def variables_of(path: Path, description: Any) -> dict[str, Variable]:
    """The numeric ones, by name or alias. An array's elements count from 1, as in `y[2]` and `a[1,2]`."""
    units = {unit.name: unit.displayUnits for unit in description.unitDefinitions}
    variables: dict[str, Variable] = {}
    for declared in description.modelVariables:
        try:
            if declared.type not in _NOT_NUMBERS:
                variables |= _elements(declared, units, description.fmiVersion)
        except ValueError as error:
            raise InputError(
                f"{path}: its variable {declared.name!r} is malformed ({error}). Export it again."
            ) from None
    # Aliases of an input or parameter are one variable, or each would overwrite what was set through another.
    firsts = {v.slot: v for v in reversed(variables.values()) if v.causality in ("input", "parameter")}
    return {name: v if v.causality == "output" else firsts.get(v.slot, v) for name, v in variables.items()}


def _attribute(declared: Any, key: str) -> Any:
    own = getattr(declared, key)
    return getattr(declared.declaredType, key, None) if own is None else own


def _choices(declared: Any, kind: str) -> Sequence[int] | None:
    if kind.startswith(("Real", "Float")):
        return None
    if kind == "Boolean":
        return range(2)
    if items := getattr(declared.declaredType, "items", None):
        return sorted(int(item.value or place) for place, item in enumerate(items, 1))
    held = np.iinfo("int32" if kind == "Integer" else kind.lower())
    return range(held.min, held.max + 1)


def _limits(declared: Any, kind: str, choices: Sequence[int] | None) -> tuple[float, float]:
    """A limit that only says what the type can hold is none: a step test would span a quarter of that range."""
    low, high = float(_attribute(declared, "min") or -math.inf), float(_attribute(declared, "max") or math.inf)
    least, most = (choices[0], choices[-1]) if choices else (-_LARGEST_REAL, _LARGEST_REAL)
    if declared.type in ("Boolean", "Enumeration"):
        return max(low, least), min(high, most)
    return low if low > least else (0 if kind.startswith("UInt") else -math.inf), high if high < most else math.inf


def _elements(declared: Any, units: dict[str, list[Any]], version: str) -> dict[str, Variable]:
    kind = {"Enumeration": "Integer" if version == "2.0" else "Int64"}.get(declared.type, declared.type)
    choices, unit = _choices(declared, kind), _attribute(declared, "unit") or ""
    low, high = _limits(declared, kind, choices)
    places = list(itertools.product(*(range(1, size + 1) for size in declared.shape or ())))
    given = [float({"true": 1, "false": 0}.get(word, word)) for word in (declared.start or "0").split()]
    starts = tuple(itertools.islice(itertools.cycle(given or [0.0]), len(places)))
    tunable = declared.causality == "input" or (declared.causality, declared.variability) == ("parameter", "tunable")
    settable = declared.causality == "input" or (
        declared.initial in ("exact", "approx")
        and declared.variability != "constant"
        and declared.causality != "structuralParameter"
    )
    difference = _attribute(declared, "relativeQuantity")
    shown = {one.name: (one.factor, 0.0 if difference else one.offset) for one in units.get(unit, ())}
    names = [declared.name + (f"[{','.join(map(str, place))}]" if place else "") for place in places]
    return {
        name: Variable(
            name,
            declared.valueReference,
            kind,
            declared.causality,
            tunable,
            settable,
            index,
            starts,
            low,
            high,
            choices,
            unit,
            shown,
        )
        for index, name in enumerate(names)
    }
