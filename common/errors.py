"""The errors that users see. Their text is complete: no traceback is needed to act on one."""

from collections.abc import Iterable
from difflib import get_close_matches


class HybridloopError(Exception):
    """The work failed or was refused."""

    exit_code = 1


class InputError(HybridloopError):
    """A file, an argument or a setting is wrong."""

    exit_code = 2


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known names, or lists them if none is near."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    near = [by_folded[match] for match in get_close_matches(name.casefold(), by_folded, n=3, cutoff=0.6)]
    if near:
        return f"Did you mean {' or '.join(repr(match) for match in near)}?"
    names = list(by_folded.values())
    if not names:
        return "There is none to choose from."
    return f"Choose from: {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}."
