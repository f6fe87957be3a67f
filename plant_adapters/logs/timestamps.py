"""Dates and times of day written as text."""

import re
from collections import Counter
from datetime import date, timedelta
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import polars as pl

from .cells import MONTHS, ZONE
from .options import Source

SECOND = 10**6
DAY = 86_400 * SECOND
_HOUR = 3600 * SECOND
_MOST_DATES = 200_000  # over 500 years of them
_PARTS = (
    r"^(?<date>.*?)[t_ ,-]*(?:(?<h>\d{1,2}):(?<m>\d\d)(?::(?<s>\d\d)(?:[.,:](?<f>\d+))?)?\s*(?:(?<half>[ap])\.?\s?m\.?)?"
    r"\s*(?<zone>[a-z]{1,4})?\s*(?:(?<sign>[+-])(?<zh>\d\d?):?(?<zm>\d\d)?)?(?<year> \d{4})?)?$"
)
_WORD = re.compile(r"(?:[a-z?]|[^\x00-\x7f\s]){2,}")
_WEEKDAY = re.compile(r"^[^\W\d]{2,}\.?,? ")
_ORDINAL = re.compile(r"(?<=\d)(st?|nd|rd|th|er|º)\b")  # `_PARTS` takes the t of a last "1st" for a separator.
# Only these Latin letters may touch a date's digits: year, month, day, the Polish year, and UTC.
_GLUED = re.compile(r"\d(?![ymdrz](?![a-z]))[a-z]|^[a-z]+\d")
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2, "eest": 3,
          "est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "jst": 9}  # fmt: skip


def parse_timestamps(
    cells: pl.Series, lines: pl.Series, source: Source, hint: np.ndarray | None = None, header: str = ""
) -> tuple[np.ndarray, bool]:
    """Microseconds since 1970, and whether they are in UTC. `hint` is the same times, roughly, from another column."""
    if re.fullmatch(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?", cells[0]):
        quick = cells.str.to_datetime(f"%Y-%m-%d{cells[0][10]}%H:%M:%S%.f", time_unit="us", strict=False)
        if not quick.null_count():
            return localise(quick.cast(pl.Int64).to_numpy(), lines, source, header)
    text = (
        pl.first()
        .str.to_lowercase()
        .str.replace(r"^(\d{4})(\d\d)(\d\d)[t _]?(\d\d):?(\d\d):?(\d\d)", "$1-$2-$3 $4:$5:$6")
    )
    # The streaming engine shares the rows among the cores.
    parts = cells.to_frame().lazy().select(text.str.extract_groups(_PARTS).struct.unnest()).collect(engine="streaming")
    hour, minute, second, zone_hour, zone_minute = (
        parts[key].cast(pl.Int64).fill_null(0).to_numpy() for key in ("h", "m", "s", "zh", "zm")
    )
    half = parts["half"].fill_null("").to_numpy()
    wrong = (hour > np.where(half == "", 24, 12)) | (minute > 59) | (second > 60)
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "p"))
    fraction = (("0." + parts["f"].fill_null("0")).cast(pl.Float64) * SECOND).round().cast(pl.Int64).to_numpy()
    clock = ((hour * 60 + minute) * 60 + second) * SECOND + fraction
    days = parts["date"].fill_null("") + parts["year"].fill_null("")
    wrong |= _with_stray_letters(days)
    readings = {order: _days(days, order) for order in (True, False)}
    moments = _choose_order(readings, clock, wrong, cells, lines, source, hint)
    named = parts["zone"].replace_strict(_ZONES, default=None, return_dtype=pl.Int64)
    zoned = (named.is_not_null() | parts["sign"].is_not_null()).to_numpy()
    if not zoned.any() and parts["zone"].n_unique() == 1:
        return localise(moments, lines, source, header)
    if not zoned.all():
        row = int(np.argmin(zoned))
        raise source.error(
            f"the time {cells[row]!r} has no zone that is known, though others have. Use offsets such as +01:00 throughout.",
            lines[row],
        )
    offset = (
        np.where(parts["sign"].fill_null("+").to_numpy() == "-", -1, 1) * (zone_hour * 60 + zone_minute) * 60 * SECOND
    )
    return moments - offset - named.fill_null(0).to_numpy() * _HOUR, True


def _days(texts: pl.Series, day_first: bool) -> np.ndarray:
    """Days since 1970; NaN for what is no date. A log has few distinct dates, so each is read once."""
    known = {text: _day(text, day_first) for text in texts.unique().head(_MOST_DATES)}
    return texts.replace_strict(known, default=None, return_dtype=pl.Float64).to_numpy()


def _named_month(text: str) -> tuple[int | None, str]:
    """The month, if a word gives it; and the text without that word and the day's ordinal ending."""
    if len(re.findall(r"\d+", text)) == 2:
        # "mar" may be a Tuesday, so the last word that names a month counts.
        for word in reversed(list(_WORD.finditer(text))):
            if months := [month for month, names in enumerate(MONTHS, 1) if re.match(names, word[0])]:
                return months[-1], _ORDINAL.sub("", f"{text[: word.start()]}-{text[word.end() :]}")
    return None, text


def _with_stray_letters(texts: pl.Series) -> np.ndarray:
    """A format's own words, in whatever language, stand between the same numbers in every row. Others are damage."""
    places, rows = {}, Counter[tuple[int, ...]]()
    for text, count in texts.alias("text").value_counts(sort=True).head(_MOST_DATES).rows():
        gaps = re.split(r"\d+", _WEEKDAY.sub("", _named_month(text)[1]))
        places[text] = tuple(index for index, gap in enumerate(gaps) if any(map(str.isalpha, gap)))
        rows[places[text]] += count
    usual = min(rows, key=lambda worded: (-rows[worded], len(worded), worded))
    return texts.is_in([text for text, worded in places.items() if worded != usual]).to_numpy()


def _day(text: str, day_first: bool) -> float | None:
    numbers, (named, rest) = re.findall(r"\d+", text), _named_month(text)
    if _GLUED.search(rest):
        return None
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    if named:
        day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
        month = str(named)
    elif len(numbers) != 3:
        return None
    elif len(numbers[0]) == 4:
        year, month, day = numbers
    else:
        day, month, year = numbers if day_first else (numbers[1], numbers[0], numbers[2])
    try:
        full_year = int(year) + {2: 2000 if int(year) < 70 else 1900, 4: 0}[len(year)]
        return float((date(full_year, int(month), int(day)) - date(1970, 1, 1)).days)
    except (KeyError, ValueError, OverflowError):
        return None


def _choose_order(
    readings: dict[bool, np.ndarray],
    clock: np.ndarray,
    wrong: np.ndarray,
    cells: pl.Series,
    lines: pl.Series,
    source: Source,
    hint: np.ndarray | None,
) -> np.ndarray:
    given = source.options.day_first
    failures = {order: np.isnan(days) | wrong for order, days in readings.items() if given in (None, order)}
    possible = {
        order: readings[order].astype(np.int64) * DAY + clock for order, failed in failures.items() if not failed.any()
    }
    if not possible:
        row = int(np.argmax(min(failures.values(), key=np.sum)))
        remedy = "Correct or remove the line" + ", or check --day-first and --month-first" * (given is not None)
        raise source.error(f"{cells[row]!r} is not a time like the others. {remedy}.", lines[row])
    if len(possible) == 1 or np.array_equal(possible[True], possible[False]):
        return next(iter(possible.values()))
    if (
        hint is not None
        and len(agreeing := [m for m in possible.values() if np.nanmedian(np.abs(m - hint)) < DAY]) == 1
    ):
        return agreeing[0]
    # Read the wrong way, a log that runs past midnight leaps by a month.
    leaps = {order: np.diff(np.sort(moments)).max(initial=0) for order, moments in possible.items()}
    steady = min(leaps, key=leaps.__getitem__)
    if leaps[steady] < 0.99 * DAY < 20 * DAY < leaps[not steady]:
        return possible[steady]
    if re.match(r"\d\d?\.\d\d?\.", cells[0]):  # Nobody writes the month first with dots.
        return possible[True]
    row = int(np.argmax(possible[True] != possible[False]))
    raise source.error(
        f"{cells[row]!r} could have the day or the month first, and no other date tells. Give --day-first or --month-first.",
        lines[row],
    )


def localise(moments: np.ndarray, lines: pl.Series, source: Source, header: str = "") -> tuple[np.ndarray, bool]:
    """Local times become UTC if an option or the header gives the zone. A change of the clock needs the zone's name."""
    stated = ZONE.search(header)
    zone = source.options.timezone or (stated["place"] if stated else None)
    backwards = np.median(np.sign(np.diff(moments[:1000]))) < 0 if len(moments) > 1 else False
    ordered = moments[::-1] if backwards else moments
    if zone is None:
        if (row := _clock_change(ordered)) is not None:
            raise source.error(
                "the time jumps by an hour here, as at a change to or from summer time. Give the log's zone, such as "
                "--timezone Europe/Berlin, or --timezone UTC if its clock did not change.",
                lines[len(moments) - 1 - row if backwards else row],
            )
        if not stated:
            return moments, False
        offset = (int(stated["hours"] or 0) * 60 + int(stated["minutes"] or 0)) * 60 * SECOND
        if offset:
            source.note(f"the times were taken to be in {stated[0]}, as the header says; if not, give --timezone.")
        return moments - (offset if stated["sign"] == "+" else -offset), True
    try:
        ZoneInfo(zone)
        local = pl.Series(ordered).cast(pl.Datetime("us"))
        early, late = (
            local.dt.replace_time_zone(zone, ambiguous=which, non_existent="null").cast(pl.Int64)
            for which in ("earliest", "latest")
        )
    except (ZoneInfoNotFoundError, ValueError, OSError, pl.exceptions.ComputeError):
        raise source.error(
            f"the zone {zone!r} is not known. Give --timezone a name such as Europe/Berlin or UTC."
        ) from None
    if early.null_count():
        row = int(early.is_null().arg_max() or 0)
        raise source.error(
            f"the time {local[row]} does not exist in {zone}. Check --timezone.",
            lines[len(moments) - 1 - row if backwards else row],
        )
    # Within an hour that comes twice, the second pass begins where the clock steps back.
    twice, result = np.flatnonzero((early != late).to_numpy()), early.to_numpy(writable=True)
    for rows in np.split(twice, np.flatnonzero(np.diff(twice) > 1) + 1):
        steps = np.diff(ordered[rows])
        back = np.flatnonzero(steps < -_HOUR / 4 if (steps < -_HOUR / 4).any() else (steps == 0) & (len(rows) == 2))
        second_pass = rows[back[0] + 1 :] if len(back) else rows[:0]
        result[second_pass] = late.to_numpy()[second_pass]
    return result[::-1] if backwards else result, True


def _clock_change(moments: np.ndarray) -> int | None:
    """A step of an hour, give or take a sample, in the small hours of a Sunday in spring or autumn."""
    steps = np.diff(moments)
    forward = steps[steps > 0]
    usual = float(np.median(forward)) if len(forward) else 0
    if usual > _HOUR or np.mean(steps < 0) > 0.2 if len(steps) else True:
        return None
    for row in np.flatnonzero(np.abs(np.abs(steps - usual) - _HOUR) <= min(2 * usual, _HOUR / 3)):
        day, hour = date(1970, 1, 1) + timedelta(int(moments[row + 1] // DAY)), moments[row + 1] % DAY / _HOUR
        if day.weekday() == 6 and day.month in (3, 4, 9, 10, 11) and 1 <= hour < 4.5 and hour % 1 * _HOUR <= 2 * usual:
            return int(row + 1)
    return None
