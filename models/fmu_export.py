"""A model as an FMI 2 co-simulation FMU: its equations in generated C, inside `fmu_slave.c`."""

import hashlib
import io
import math
import re
import tempfile
import zipfile
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import casadi as ca
import numpy as np

from ..common.compiler import compile_library
from ..common.errors import HybridloopError
from ..common.files import write_atomically
from .channels import SAME_MOMENT
from .equations import column, entries
from .functions import function_of
from .integration import Integrator
from .model import Model

_SLAVE = Path(__file__).with_name("fmu_slave.c")
_OPTIMISED_BELOW = 400_000  # characters of C. More would keep an optimising compiler busy for minutes.


class _Variable(NamedTuple):
    """Its place in the list is its value reference. One with no `start` is calculated."""

    name: str
    causality: str
    variability: str = "continuous"
    start: float | None = None
    min: float = -math.inf
    max: float = math.inf


def write_fmu(model: Model, path: Path) -> str:
    """Returns the platform of its binary."""
    try:
        import fmpy
    except ImportError:
        raise HybridloopError("An FMU needs FMPy. Install it with `pip install 'hybridloop[fmu]'`.") from None
    variables = _variables(model)
    equations, settings = _equations(model, variables)
    guid = hashlib.sha256(repr((equations, settings, variables)).encode()).hexdigest()[:32]
    identifier = f"hybridloop_{guid[:8]}"
    settings |= {"GUID": f'"{guid}"', "PREFIX": f"{identifier}_"}
    files = {
        "modelDescription.xml": _description(model, variables, identifier, guid),
        "sources/slave.c": _SLAVE.read_bytes(),
        "sources/equations.h": equations.encode(),
        "sources/settings.h": "".join(f"#define {key} {value}\n" for key, value in settings.items()).encode(),
    }
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for name, content in files.items():
            (folder / Path(name).name).write_bytes(content)
        flags = ["-O2" if len(equations) < _OPTIMISED_BELOW else "-O0", "-fvisibility=hidden", "-DDISABLE_PREFIX"]
        headers, library = Path(fmpy.__file__).parent / "c-code", folder / f"{identifier}{fmpy.sharedLibraryExtension}"
        compile_library("the FMU", folder, [*flags, f"-I{headers}", "slave.c"], library)
        files[f"binaries/{fmpy.platform}/{library.name}"] = library.read_bytes()
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, content in files.items():
            member = zipfile.ZipInfo(name)  # undated, so that the same model gives the same file
            member.external_attr = 0o100644 << 16
            archive.writestr(member, content, zipfile.ZIP_DEFLATED)
    write_atomically(path, packed.getvalue())
    return fmpy.platform


def _variables(model: Model) -> list[_Variable]:
    """Inputs, then constants and parameters, then all that is reported, which begins with the states."""
    spec = model.spec
    dead_times = {delay for channel in spec.channels for delay in channel.delays}
    dead_times |= {table.dead_time for table in spec.outputs.values()}
    starts, shown = dict(zip(spec.states, model.prior()[0].tolist())), spec.outputs or spec.reported
    return [
        *(_Variable(name, "input", start=t.start, min=t.min, max=t.max) for name, t in spec.inputs.items()),
        *(
            _Variable(name, "parameter", "fixed", value, 0)
            if name in dead_times
            else _Variable(name, "parameter", "tunable", value)
            for name, value in {**spec.constants, **model.parameters}.items()
        ),
        *(_Variable(name, "output" if name in shown else "local", start=starts.get(name)) for name in spec.reported),
    ]


def _equations(model: Model, variables: list[_Variable]) -> tuple[str, dict[str, object]]:
    """The generated C, and the macros that describe it. Both hold numbers, and no name or text of the user's."""
    spec, timing = model.spec, model.timing
    usual = {variable.name: variable.start for variable in variables if variable.causality == "parameter"}
    state, channels = ca.SX.sym("x", len(spec.states)), ca.SX.sym("u", len(spec.channels))
    parameters = ca.SX.sym("p", len(usual))
    symbols, held = dict(zip(usual, entries(parameters))), ca.vertcat(channels, parameters)
    equations = model.equations(state, channels, {name: symbols[name] - usual[name] for name in usual})
    port = Integrator(spec, state, held, equations.rates).port()

    def seconds(delays: Iterable[float | str]) -> ca.SX:
        return ca.SX(spec.seconds * sum(symbols[delay] if isinstance(delay, str) else delay for delay in delays))

    delays = [seconds(channel.delays) for channel in spec.channels if channel.source is not None]
    lateness = [seconds([spec.outputs[name].dead_time] if name in spec.outputs else []) for name in spec.reported]
    generator = ca.CodeGenerator("equations", {"with_header": False})
    for name, function in {
        "attempt": _idle_attempt(held.numel()) if port.attempt is None else port.attempt,
        "report": function_of([state, held], [equations.pick(spec.reported)]),
        "timing": function_of([parameters], [column(delays), column(lateness)]),
    }.items():
        arguments = function.sx_in()
        generator.add(ca.Function(name, arguments, function.call(arguments)))
    settings: dict[str, object] = {
        "INPUTS": len(spec.inputs),
        "PARAMETERS": len(usual),
        "STATES": len(spec.states),
        "REPORTED": len(spec.reported),
        "CHANNELS": len(spec.channels),
        "DRIVEN": len(timing.sources),
        "CLOCK_RATE": repr(timing.clock_rate),
        "SAME_MOMENT": repr(SAME_MOMENT),
        "SOURCES": _array(timing.sources.tolist()),
        "STARTS": _array(float(variable.start or 0) for variable in variables),
        "TUNABLE": _array(int(v.causality == "input" or v.variability == "tunable") for v in variables),
        "MAX_ATTEMPTS": port.max_attempts,
        "SLIDING_AFTER": port.sliding_after,
        "SLIDING_STEPS": port.sliding_steps,
        "FIRST_SIZES": _array(port.first_sizes.tolist()),
    }
    return generator.dump(), settings


def _idle_attempt(held: int) -> ca.Function:
    """The C calls it by name, even where there are no states."""
    return function_of([ca.SX.sym("unused", size) for size in (0, held, 1, 0, 0)], [ca.SX(n, 1) for n in (0, 1, 0)])


def _array(numbers: Iterable[float]) -> str:
    """With a spare entry, since C has no empty array."""
    return f"{{{', '.join(map(repr, [*numbers, 0]))}}}"


def _description(model: Model, variables: list[_Variable], identifier: str, guid: str) -> bytes:
    def add(parent: ElementTree.Element, tag: str, **attributes: str) -> ElementTree.Element:
        return ElementTree.SubElement(parent, tag, attributes)

    def legal(text: str) -> str:
        return re.sub(r"[\x00-\x1f\ufffe\uffff]", " ", text).strip()

    spec = model.spec
    root = ElementTree.Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=legal(spec.name),
        guid=guid,
        version=model.fingerprint,
        generationTool=f"hybridloop {version('hybridloop')}",
        variableNamingConvention="flat",
    )
    abilities = {"canHandleVariableCommunicationStepSize": "true", "canNotUseMemoryManagementFunctions": "true"}
    add(add(add(root, "CoSimulation", modelIdentifier=identifier, **abilities), "SourceFiles"), "File", name="slave.c")
    units = {variable.name: unit for variable in variables if (unit := legal(spec.unit_of(variable.name)))}
    if units:
        definitions = add(root, "UnitDefinitions")
        for unit in sorted(set(units.values())):
            add(definitions, "Unit", name=unit)
    categories = add(root, "LogCategories")
    for category in ("logStatusWarning", "logStatusError"):
        add(categories, "Category", name=category)
    listed, structure = add(root, "ModelVariables"), add(root, "ModelStructure")
    for reference, variable in enumerate(variables):
        keys = {"causality": variable.causality, "variability": variable.variability}
        keys |= {"initial": "exact"} if variable.name in spec.states else {}
        numbers = {"start": variable.start, "min": variable.min, "max": variable.max}
        real = {key: repr(float(value)) for key, value in numbers.items() if value is not None and np.isfinite(value)}
        real |= {"unit": units[variable.name]} if variable.name in units else {}
        add(add(listed, "ScalarVariable", name=variable.name, valueReference=str(reference), **keys), "Real", **real)
    outputs = {index: variable for index, variable in enumerate(variables, 1) if variable.causality == "output"}
    for tag, indices in (
        ("Outputs", [*outputs]),
        ("InitialUnknowns", [i for i in outputs if outputs[i].start is None]),
    ):
        if indices:
            unknowns = add(structure, tag)
            for index in indices:
                add(unknowns, "Unknown", index=str(index))
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="UTF-8", xml_declaration=True)
