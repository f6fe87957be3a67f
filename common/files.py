"""Reading and writing files so that a failure loses nothing."""

import codecs
import contextlib
import os
import stat
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import TextIO

from .errors import HybridloopError, InputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > limit
            content = b"" if too_large else file.read(limit + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path.") from None
    except IsADirectoryError:
        raise InputError(f"{path}: this is a folder, and a file is needed here.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    if too_large or len(content) > limit:
        raise InputError(f"{path}: the file is over the limit of {limit // 2**20:,} MiB. Check the path, or split it.")
    return content


def marked_encoding(content: bytes) -> str | None:
    """The Unicode encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:400]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def give_to_folder_owner(descriptor: int, folder: Path) -> None:
    """What root makes in a user's folder becomes that user's, or a service running as that user could not use it."""
    if os.geteuid() != 0:
        return
    home, made = folder.stat(), os.fstat(descriptor)
    if home.st_uid == home.st_gid == 0:
        return
    with contextlib.suppress(OSError):  # Some file systems have no owners.
        if stat.S_ISDIR(made.st_mode):
            os.fchmod(descriptor, stat.S_IMODE(made.st_mode) | home.st_mode & stat.S_IRWXG)
        os.fchown(descriptor, home.st_uid, home.st_gid)


def make_folder(folder: Path) -> None:
    """With its parents, each for the owner of the one above."""
    if folder.is_dir():
        return
    if not folder.parent.exists():
        make_folder(folder.parent)
    folder.mkdir(exist_ok=True)
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        give_to_folder_owner(descriptor, folder.parent)
    finally:
        os.close(descriptor)


def open_lock(path: Path) -> TextIO:
    """A file to `flock`, made with its folder if need be. Another user's is opened to read, which locks as well."""
    make_folder(path.parent)
    with contextlib.suppress(FileExistsError), path.open("x") as made:
        give_to_folder_owner(made.fileno(), path.parent)
    try:
        return path.open("a+")
    except PermissionError:
        if not os.access(path.parent, os.W_OK):
            raise
        return path.open()


def scratch_beside(path: Path) -> Path:
    """An unused hidden name on the same file system, so that a rename to `path` is atomic."""
    return path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.partial")


def write_atomically(path: Path, content: bytes | str, mode: int = 0o666) -> None:
    """After a crash or a power cut, `path` holds the old content or the new, whole."""
    path = path.resolve()
    scratch = scratch_beside(path)
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: exists and is not a plain file. Choose another name.")
        make_folder(path.parent)
        try:
            with open(os.open(scratch, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
                give_to_folder_owner(file.fileno(), path.parent)
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            os.replace(scratch, path)
        finally:
            scratch.unlink(missing_ok=True)
        sync_folder(path.parent)
    except OSError as error:
        raise HybridloopError(f"{path}: cannot be written ({error.strerror}).") from None


def refuse_overwriting(output: Path, inputs: Iterable[Path]) -> None:
    for source in inputs:
        if not source.exists():
            continue
        same = output.exists() and output.samefile(source)
        if same or (source.is_dir() and output.exists() and output.resolve().is_relative_to(source.resolve())):
            raise InputError(f"{output}: this is an input of the command, and is never replaced. Choose another name.")
