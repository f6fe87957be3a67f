"""Results go to stdout, as text or as JSON; everything else goes to stderr."""

import contextlib
import json
import logging
import math
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any

import typer

Json = Annotated[bool, typer.Option("--json", help="Give the result as JSON alone on stdout.")]


def result(as_json: bool, data: Any, lines: Iterable[str]) -> None:
    print(json.dumps(_plain(data), indent=2) if as_json else "\n".join(map(_printable, lines)), flush=True)


def say(text: str) -> None:
    print(_printable(text), file=sys.stderr, flush=True)


def html_path(path: Path | None) -> Path | None:
    if path and path.suffix.lower() not in (".html", ".htm"):
        say(f"Warning: the plot is a web page. Name it {path.stem}.html, or a browser may not open it.")
    return path


def _printable(text: str) -> str:
    """A tag's name must not be able to send control codes to the terminal."""
    return "".join(char if char.isprintable() or char == "\n" else repr(char)[1:-1] for char in text)


def _plain(data: Any) -> Any:
    if isinstance(data, dict):
        return {key: _plain(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_plain(item) for item in data]
    if isinstance(data, float):
        return data if math.isfinite(data) else None
    return str(data) if isinstance(data, os.PathLike) else data


def table(rows: Iterable[Sequence[object]]) -> list[str]:
    cells = [[f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells)]
    return ["  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip() for row in cells]


@contextlib.contextmanager
def working() -> Iterator[Callable[[str, int, int], None]]:
    """Gives a progress callback. Meanwhile, whatever native code prints is kept off stdout."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    console, tasks = Console(stderr=True), {}
    bars = Progress(
        TextColumn("{task.description}"),
        BarColumn(),
        TimeElapsedColumn(),
        console=console,
        disable=not console.is_terminal,
    )

    def progress(label: str, done: int, total: int) -> None:
        if label not in tasks:
            tasks[label] = bars.add_task(label)
            if not console.is_terminal:
                say(f"{label} ...")
        bars.update(tasks[label], completed=done, total=total)

    sys.stdout.flush()
    stdout = os.dup(1)
    os.dup2(2, 1)
    try:
        with bars if console.is_terminal else contextlib.nullcontext():
            yield progress
    finally:
        import ctypes

        ctypes.CDLL(None).fflush(None)
        os.dup2(stdout, 1)
        os.close(stdout)


class _EventFormat(logging.Formatter):
    """One JSON object a line, or plain lines on a terminal."""

    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        fields = {"time": moment, "level": record.levelname.lower()}
        fields |= {key: getattr(record, key) for key in ("kind", "who") if hasattr(record, key)}
        message = record.getMessage()
        return (
            _printable(f"{moment[11:19]} {message}")
            if sys.stderr.isatty()
            else json.dumps(fields | {"message": message})
        )


@contextlib.contextmanager
def logging_events() -> Iterator[None]:
    """Through a bounded queue and a thread: a blocked stderr must not block a cycle."""
    import queue
    import threading

    lines: queue.Queue[str | None] = queue.Queue(10_000)

    class Enqueue(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            with contextlib.suppress(queue.Full):
                lines.put_nowait(self.format(record))

    def drain() -> None:
        while (line := lines.get()) is not None:
            with contextlib.suppress(OSError):
                os.write(2, f"{line}\n".encode())

    handler, logger, thread = Enqueue(), logging.getLogger("hybridloop"), threading.Thread(target=drain, daemon=True)
    handler.setFormatter(_EventFormat())
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    thread.start()
    try:
        yield
    finally:
        logger.removeHandler(handler)
        with contextlib.suppress(queue.Full):
            lines.put_nowait(None)
        thread.join(1)
