"""An FMU's archive: unpacking it, what it says of its variables, and a binary for this machine."""

import itertools
import math
import shutil
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..common.compiler import compile_library
from ..common.errors import HybridloopError, InputError

_NOT_NUMBERS = ("String", "Binary", "Clock")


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
    unit: str
    display_units: dict[str, tuple[float, float]]  # factor and offset, from `unit`

    @property
    def whole(self) -> bool:
        return not self.type.startswith(("Real", "Float"))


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
    for files in builds[0].sourceFileSets:
        arguments += [f"-I./{name}" for name in files.includeDirectories]
        wanted = [macro for macro in files.preprocessorDefinitions if not macro.optional]
        arguments += [f"-D{macro.name}={macro.value}" if macro.value else f"-D{macro.name}" for macro in wanted]
        arguments += [f"./{name}" for name in files.sourceFiles]
    compile_library(f"{path} (it has sources, and no binary for this machine)", sources, arguments, library)


def variables_of(path: Path, description: Any) -> dict[str, Variable]:
    """The numeric ones, by name or alias. An array's elements count from 1, as in `y[2]` and `a[1,2]`."""
    units = {unit.name: {shown.name: shown for shown in unit.displayUnits} for unit in description.unitDefinitions}
    variables: dict[str, Variable] = {}
    for declared in description.modelVariables:
        try:
            if declared.type not in _NOT_NUMBERS:
                variables |= _elements(declared, units, description.fmiVersion)
        except ValueError as error:
            raise InputError(
                f"{path}: its variable {declared.name!r} is malformed ({error}). Export it again."
            ) from None
    return variables


def _elements(declared: Any, units: dict[str, dict[str, Any]], version: str) -> dict[str, Variable]:
    def attribute(key: str) -> Any:
        return getattr(declared, key) or getattr(declared.declaredType, key, None)

    kind = {"Enumeration": "Integer" if version == "2.0" else "Int64"}.get(declared.type, declared.type)
    low, high = (0, 1) if kind == "Boolean" else (0 if kind.startswith("UInt") else -math.inf, math.inf)
    places = list(itertools.product(*(range(1, size + 1) for size in declared.shape or ())))
    given = [float({"true": 1, "false": 0}.get(word, word)) for word in (declared.start or "0").split()]
    starts = tuple(itertools.islice(itertools.cycle(given or [0.0]), len(places)))
    settable = declared.causality == "input" or (
        declared.initial in ("exact", "approx")
        and declared.variability != "constant"
        and declared.causality != "structuralParameter"
    )
    shown = units.get(attribute("unit"), {})
    elements: dict[str, Variable] = {}
    for index, place in enumerate(places):
        suffix = f"[{','.join(map(str, place))}]" if place else ""
        variable = Variable(
            declared.name + suffix,
            declared.valueReference,
            kind,
            declared.causality,
            declared.causality == "input" or (declared.causality, declared.variability) == ("parameter", "tunable"),
            settable,
            index,
            starts,
            float(attribute("min") or low),
            float(attribute("max") or high),
            attribute("unit") or "",
            {name: (float(unit.factor), float(unit.offset)) for name, unit in shown.items()},
        )
        elements |= {named.name + suffix: variable for named in (declared, *declared.aliases)}
    return elements
