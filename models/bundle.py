"""Bundles: a fitted model as a folder of plain files with checksums. Nothing in one is executed."""

import ctypes
import hashlib
import json
import os
import shutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import casadi as ca
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ..common.errors import HybridloopError, InputError
from ..common.files import read_bytes, scratch_beside, sync_folder, write_atomically
from ..common.settings import NonNegative, Positive, decode_text
from .expressions import ExpressionError, parse
from .model import Closure, Model
from .model_file import ModelFile
from .trained_estimator import ModelError, TrainedEstimator

BUNDLE_FORMAT = 1
MANIFEST = "bundle.json"
_MODEL_FILE = "model.toml"
_COMPANIONS = ("report.html", "profiles.csv")
_MAX_BYTES = 64 * 2**20


class _Record(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class _ClosureRecord(_Record):
    file: str
    inputs: list[str]
    low: list[float]
    high: list[float]
    family: str
    description: str


class _Manifest(_Record):
    parameters: dict[str, float]
    parameter_sd: dict[str, NonNegative]
    closures: dict[str, _ClosureRecord]
    noise: dict[str, Positive]
    errors: dict[str, ModelError]
    start_mean: list[float] | None
    start_covariance: list[list[float]] | None
    scores: dict[str, Any]
    data: list[dict[str, Any]]
    estimator: TrainedEstimator | None = None
    checksums: dict[str, str] = Field(min_length=1)


def read_model(path: Path) -> Model:
    """As `load_model`, but no closure is run, so no native library is loaded."""
    return _load_bundle(path) if path.is_dir() else as_model(ModelFile.load(path))


def load_model(path: Path | str) -> Model:
    """A bundle, or a model file with nothing left to fit. Every closure is checked against ONNX Runtime."""
    model = read_model(Path(path))
    try:
        model.laws()
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    model.equations(ca.SX.sym("x", len(model.spec.states)), ca.SX.sym("u", len(model.spec.channels)))
    return model


def load_spec(path: Path | str) -> ModelFile:
    """The model file itself, or the one inside a bundle."""
    return load_model(path).spec if Path(path).is_dir() else ModelFile.load(path)


def as_model(spec: ModelFile) -> Model:
    for section in ("closures", "parameters"):
        if names := list(getattr(spec, section)):
            raise spec.error(
                (section, names[0]),
                f"{', '.join(names)} must be fitted first. Run `hybridloop identify` and use its bundle"
                f"{', or move known values to [constants]' if section == 'parameters' else ''}.",
            )
    return Model(spec, noise={name: output.noise for name, output in spec.outputs.items() if output.noise})


def check_bundle_target(path: Path, inputs: Sequence[Path] = ()) -> None:
    """Only an empty folder, or a bundle with nothing of the user's in it, may be replaced."""
    for source in inputs:
        if source.resolve().is_relative_to(path.resolve()):
            raise InputError(
                f"{path}: holds {source}, an input of the command, and is not replaced. Choose another name."
            )
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return
    if not (path / MANIFEST).is_file():
        raise InputError(f"{path}: exists and is not a bundle, so it is not replaced. Choose another name.")
    for entry in path.iterdir():
        if entry.name not in (MANIFEST, _MODEL_FILE, *_COMPANIONS) and entry.suffix != ".onnx":
            raise InputError(
                f"{path}: holds {entry.name}, which is no part of a bundle. Move it, or choose another name."
            )


def save_bundle(model: Model, path: Path | str, companions: Mapping[str, str] | None = None) -> None:
    """Write the folder whole or not at all. A bundle that is already there is replaced only at the last moment."""
    write_bundle(model, Path(path), companions, load_model)


def write_bundle(
    model: Model, path: Path, companions: Mapping[str, str] | None, read_back: Callable[[Path], Model]
) -> None:
    path = path.resolve()
    check_bundle_target(path)
    files = {_MODEL_FILE: model.spec.text.encode()}
    closures = {}
    for name, closure in model.closures.items():
        # Names that differ only in case would share a file on macOS.
        taken = f"{name}.onnx".casefold() in map(str.casefold, files)
        file = f"{name}-{len(files)}.onnx" if taken else f"{name}.onnx"
        files[file] = closure.onnx
        closures[name] = {"file": file} | {key: getattr(closure, key) for key in list(_ClosureRecord.model_fields)[1:]}
    plain = ("parameters", "parameter_sd", "noise", "start_mean", "start_covariance", "scores", "data")
    manifest = {"format": BUNDLE_FORMAT, "closures": closures} | {key: getattr(model, key) for key in plain}
    manifest["errors"] = {name: asdict(error) for name, error in model.errors.items()}
    if model.estimator:
        manifest["estimator"] = asdict(model.estimator)
    manifest["checksums"] = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
    manifest["seal"] = _seal(manifest)
    files[MANIFEST] = json.dumps(manifest, indent=2, ensure_ascii=False).encode()
    files |= {name: text.encode() for name, text in (companions or {}).items()}
    scratch = scratch_beside(path)
    try:
        for name, content in files.items():
            write_atomically(scratch / name, content)
        read_back(scratch)
        _move_into_place(scratch, path)
    except OSError as error:
        raise HybridloopError(f"{path}: cannot be written ({error.strerror}).") from None
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _move_into_place(scratch: Path, path: Path) -> None:
    """Leaves any former bundle at `scratch`."""
    current_folder, exchange = -100, 2  # AT_FDCWD and RENAME_EXCHANGE
    rename = getattr(ctypes.CDLL(None), "renameat2", None)
    if not path.exists():
        scratch.rename(path)
    elif not rename or rename(current_folder, os.fsencode(scratch), current_folder, os.fsencode(path), exchange):
        former = path.rename(scratch_beside(path))
        try:
            scratch.rename(path)
        finally:
            former.rename(scratch if path.exists() else path)
    sync_folder(path.parent)


def _seal(manifest: Mapping[str, Any]) -> str:
    content = {key: value for key, value in manifest.items() if key != "seal"}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _load_bundle(folder: Path) -> Model:
    def damaged(problem: str) -> InputError:
        return InputError(f"{folder}: the bundle is damaged: {problem}. Copy it again, or run `hybridloop identify`.")

    def read(name: str) -> bytes:
        # A link may lead into a subfolder, as those of a Kubernetes ConfigMap do.
        if not Path(os.path.realpath(folder / name)).is_relative_to(folder.resolve()):
            raise damaged(f"{name} points outside its folder")
        if not (folder / name).is_file():
            raise damaged(f"{name} is missing")
        return read_bytes(folder / name, _MAX_BYTES)

    if not (folder / MANIFEST).exists():
        raise InputError(f"{folder}: this folder is not a bundle: it has no {MANIFEST}. Give a bundle or a model file.")
    try:
        raw = json.loads(read(MANIFEST))
        if raw["format"] > BUNDLE_FORMAT:
            raise InputError(
                f"{folder}: bundle format {raw['format']} is newer than this program reads ({BUNDLE_FORMAT}). "
                "Upgrade hybridloop."
            )
        manifest = _Manifest.model_validate(raw)
    except ValidationError as error:
        raise damaged(f"{MANIFEST} has a wrong {'.'.join(map(str, error.errors()[0]['loc']))}") from None
    except (ValueError, KeyError, TypeError, RecursionError):
        raise damaged(f"{MANIFEST} is cut short or is not a manifest") from None
    if raw.get("seal") != _seal(raw):
        raise damaged(f"{MANIFEST} does not match its checksum")
    files = {name: read(name) for name in (_MODEL_FILE, *(record.file for record in manifest.closures.values()))}
    # A checkout on Windows may have changed the line ends of the one text file.
    files[_MODEL_FILE] = decode_text(files[_MODEL_FILE]).encode()
    for name, content in files.items():
        if hashlib.sha256(content).hexdigest() != manifest.checksums.get(name):
            raise damaged(f"{name} does not match its checksum")
    spec = ModelFile.parse(files[_MODEL_FILE].decode(), folder / _MODEL_FILE)
    if not _describes(manifest, spec):
        raise damaged(f"{MANIFEST} does not describe the model in {_MODEL_FILE}")
    closures = {
        name: Closure(name, tuple(r.inputs), files[r.file], tuple(r.low), tuple(r.high), r.family, r.description)
        for name, r in manifest.closures.items()
    }
    return Model(
        spec, closures=closures, **{key: value for key, value in manifest if key not in ("closures", "checksums")}
    )


def _describes(manifest: _Manifest, spec: ModelFile) -> bool:
    try:
        used = {name for record in manifest.closures.values() for text in record.inputs for name in parse(text).names}
    except ExpressionError:
        return False
    size = len(spec.states) + len(spec.varying)
    return (
        manifest.closures.keys() == spec.closures.keys()
        and manifest.parameters.keys() == spec.parameters.keys()
        and (manifest.estimator is None or manifest.estimator.fits(set(spec.inputs), set(spec.outputs)))
        and used <= set(spec.names)
        and manifest.errors.keys() <= {*spec.closures, *spec.states}
        and all(len(record.inputs) == len(record.low) == len(record.high) for record in manifest.closures.values())
        and (manifest.start_mean is None or len(manifest.start_mean) == size)
        and (manifest.start_covariance is None or list(map(len, manifest.start_covariance)) == [size] * size)
    )
