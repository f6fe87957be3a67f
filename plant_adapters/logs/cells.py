"""What a cell or a column's name looks like."""

import re
from enum import Enum

_MONTH_NAMES = (
    "jan ene janv jän gen", "feb fév fev", "mar mär mrz maa mrt", "apr abr avr", "may mai mei mag", "jun juin giu",
    "jul juil lug", "aug ago août aoû aou", "sep set", "oct okt out ott", "nov", "dec dez dic déc",
)  # fmt: skip
# What a wrong encoding leaves of a letter with an accent.
_LOST_ACCENT = r"(?:[^\x00-\x7f]{1,3}|\?{1,2}|[aeu][\u0300-\u036f])"
# A pattern for each month's first letters. Some lose the letter altogether; "jn" could then be June as well.
MONTHS = tuple(
    "|".join(re.sub("[éûä]", lambda _: _LOST_ACCENT, name) for name in names.split()) + bare
    for names, bare in zip(_MONTH_NAMES, ("", "|fvr", "", "", "", "", "", "|aot", "", "", "", "|dc"))
)
MISSING_WORDS = re.compile(
    r"(?i)-+|\?+|\.|\*+|#.*|n\.?/?a\.?|n\.?d\.?|[+-]?(nan|inf(inity)?)|null|none|nil|missing|bad.*|i/o.*|no (data|result|sample)"
    r"|comm.? ?fail.*|shutdown|intf.*|calc.*|pt created|configure|scan off|(over|under) ?range|error|invalid|fault|timeout"
)
TRUTH_WORDS = {"true": 1.0, "on": 1.0, "wahr": 1.0, "false": 0.0, "off": 0.0, "falsch": 0.0}
_NUMBER = re.compile(
    r"([-+−] *)?(\d{1,3}([ \u00a0\u202f'’.,]\d{2,3})+|\d*)([.,]\d*)?([eEdD][-+]?\d+)?(\s?(%|°?[^\W\d][\w/]{0,5}))?"
)
# A lone (1) is more likely a unit or a footnote.
_LEDGER_NEGATIVE = re.compile(r"\(\d[\d.,]+\)|\d[\d.,]*-")
_CLOCK = re.compile(
    r"(?i)\d{1,4}:\d\d(:\d\d([.,:]\d+)?)?\s*([ap]\.?\s?m\.?)?\s*(z|[a-z]{3,4})?\s*([+-]\d\d?(:?\d\d)?)?"
)
_MONTH = rf"({'|'.join(MONTHS)})[^\W\d]{{0,7}}\.?"
_DATE = re.compile(
    rf"(?i)([^\W\d]{{2,10}}\.?,? )?(\d{{1,4}}([-/.])\s?\d\d?\3\s?\d{{1,4}}(?![\d]|\.\d)"
    rf"|\d\d?(st|nd|rd|th|\.)?[-/ ]?{_MONTH}[-/ ,]*\d\d"
    rf"|{_MONTH}[-/ ]+\d\d?(st|nd|rd|th)?[-/ ,]+\d\d|\d{{4}}[-/ ]{_MONTH}[-/ ]\d|(19|20)\d{{6}}[T _]\d\d:?\d\d)"
)
_PLAIN_NUMBER = re.compile(r"-?\d+(\.\d+)?")
ZONE = re.compile(
    r"(?i)(?<![a-z])(?:(?:utc|gmt)(?![a-z])(?:\s*(?P<sign>[-+−])\s*(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?"
    r"|(?P<place>(?:africa|america|asia|atlantic|australia|europe|pacific)/[\w/-]+))"
)
_THOUSANDS = re.compile(r"\d{1,3}(\.\d{3}){2,}(,\d+)?")
_TIME_NAME = re.compile(
    r"(?i)((elapsed|run|process|sample|local|utc|log)[ _]?)?(time|date|datetime|date[ _/]+time|time[ _]?stamp|"
    r"timestring|zeit|datum|zeitstempel|uhrzeit|"
    r"tiempo|fecha|hora|temps|tijd|elapsed|ts|(?-i:t))"
    r"([ _/,]+(in )?(?P<suffix>ms|s|sec|secs|seconds|min|mins|minutes|h|hr|hrs|hours|d|days|utc))?"
    r"|(?P<whole>seconds?|secs?|minutes?|hours?|days?|epoch|unix[ _]?time|epoch[ _]?(time|ms|s))"
)
_BRACKETED = re.compile(r"(?P<name>.*?)\s*(\[(?P<square>[^\[\]]*)\]|\((?P<round>(?:[^()]|\([^()]*\))*)\))", re.DOTALL)
_TIME_UNITS = {
    "ms": "ms msec millisecond",
    "s": "s sec second sek sekunde",
    "min": "min minute",
    "h": "h hr hour std",
    "d": "d day",
}


class Kind(Enum):
    EMPTY, MISSING, NUMBER, CLOCK, DATE, TEXT = range(6)


VALUE_KINDS = (Kind.NUMBER, Kind.CLOCK, Kind.DATE)


def kind_of(cell: str) -> Kind:
    if not cell:
        return Kind.EMPTY
    if len(cell) > 60:
        return Kind.TEXT
    if _PLAIN_NUMBER.fullmatch(cell):
        return Kind.NUMBER
    if _DATE.match(cell) and not _THOUSANDS.fullmatch(cell):
        return Kind.DATE
    if (_NUMBER.fullmatch(cell) and re.match(r"([-+−] *)?[.,]?\d", cell)) or cell.lower() in TRUTH_WORDS:
        return Kind.NUMBER
    if _LEDGER_NEGATIVE.fullmatch(cell):
        return Kind.NUMBER
    if _CLOCK.fullmatch(cell):
        return Kind.CLOCK
    return Kind.MISSING if MISSING_WORDS.fullmatch(cell) else Kind.TEXT


def tidy(name: str) -> str:
    """Trimmed, and without the apostrophe that keeps a spreadsheet from running a name."""
    return re.sub(r"^'(?='*[=+\-@])", "", re.sub(r"[\r\n]+", " ", name.strip(" \t\r\n\u00a0\u200b\ufeff")))


def folded(name: str) -> str:
    return " ".join(name.casefold().split())


def split_unit(name: str) -> tuple[str, str]:
    """`Level [mm]` is Level, in mm."""
    found = _BRACKETED.fullmatch(name) if len(name) < 300 else None
    return (found["name"], (found["square"] or found["round"] or "").strip()) if found else (name, "")


def is_time_name(name: str) -> bool:
    return bool(_TIME_NAME.fullmatch(ZONE.sub("", bare := split_unit(name)[0]).rstrip(" ,_") or bare))


def time_unit_in(name: str, unit: str) -> str | None:
    """The unit that a time column's header states, if any."""
    found = _TIME_NAME.fullmatch(split_unit(name)[0])
    word = (unit or (found and (found["suffix"] or found["whole"])) or "").lower().rstrip(".")
    return next(
        (key for key, words in _TIME_UNITS.items() if {word, word.removesuffix("s")} & set(words.split())), None
    )
