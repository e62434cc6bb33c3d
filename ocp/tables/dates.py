"""Dates as tables write them. A week, a month, a quarter or a year stands for its last day."""

import calendar
import contextlib
import itertools
import re
from collections.abc import Callable, Sequence
from datetime import date, datetime, timedelta
from typing import NamedTuple

from ocp.errors import InputError, excerpt
from ocp.tables.numbers import Cell
from ocp.tables.words import MONTH_OF, WEEKDAYS, names_a_date, units_in

_YEAR = r"(?P<y>1[6-9]\d\d|2[01]\d\d)"
_ANY_YEAR = r"(?P<y>\d{4}|\d\d)"
_NAME = rf"(?P<m>{'|'.join(MONTH_OF)})\.?"
_DAY = r"(?P<d>\d\d?)(?:st|nd|rd|th)?"
_WEEK = r"(?:w|wk|week|kw|minggu)[ -]?(?P<w>\d\d?)"
_CLOCK = re.compile(
    r"(?:t|,? +|^)(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? "
    r"?(?:z|utc|gmt|wib|[-+]\d\d(?::?\d\d)?)?$"
)
_SERIAL_ORIGIN = datetime(1899, 12, 30)
ISO_WEEKS = "ISO weeks, each for its Sunday"
MMWR_WEEKS = "MMWR weeks, each for its Saturday"
MONTHS = "months, each for its last day"
YEARS = "calendar years, each for its last day"


class Form(NamedTuple):
    """A way to write dates. `order` is the value of the key `dates` that chooses it."""

    words: str
    pattern: str
    order: str = ""


class Dates(NamedTuple):
    """`words` say how they were read."""

    values: list[datetime]
    words: str


def _days(separator: str, first: str, second: str) -> str:
    return rf"x?(?P<{first}>\d\d?){separator}(?P<{second}>\d\d?){separator}{_ANY_YEAR}"


_DAY_FORMS = (
    Form("dates", rf"x?{_YEAR}[-/._ ](?P<m>\d\d?)[-/._ ](?P<d>\d\d?)"),
    Form("dates", rf"{_YEAR}(?P<m>\d\d)(?P<d>\d\d)(?:\.0)?"),
    Form("dates with the day first", _days("[-/._]", "d", "m"), "day-first"),
    Form("dates with the month first", _days("[-/._]", "m", "d"), "month-first"),
    Form("dates with the year first", r"(?P<y>\d\d)[-/.](?P<m>\d\d)[-/.](?P<d>\d\d)", "year-first"),
    Form("dates", rf"{_DAY}[-/. ]*{_NAME}[-/, ]*{_ANY_YEAR}"),
    Form("dates", rf"{_NAME}[-/ ]*{_DAY}[-/, ]+{_ANY_YEAR}"),
    Form("dates", rf"{_YEAR}[-/ ]{_NAME}[-/ ]{_DAY}"),
    Form("dates", rf"{_YEAR}-?w(?P<w>\d\d)-?(?P<weekday>[1-7])"),
)
_PERIOD_FORMS = (
    Form(ISO_WEEKS, rf"{_YEAR}[-/_ ]?{_WEEK}"),
    Form(ISO_WEEKS, rf"{_WEEK}[-/_, ]+{_YEAR}"),
    Form(MONTHS, rf"{_NAME}[-/, ]*{_YEAR}"),
    Form(MONTHS, rf"{_YEAR}[-/ ]*{_NAME}"),
    Form(MONTHS, rf"{_YEAR}-?m(?P<m>\d\d?)"),
    Form("quarters, each for its last day", rf"{_YEAR}[- ]?q(?P<q>[1-4])"),
    Form("quarters, each for its last day", rf"q(?P<q>[1-4])[- ]{_YEAR}"),
)
# A year with a number that is a week or a month, as the header or the numbers must tell.
_NUMBERED = (rf"{_YEAR}(?:[-/_ ]|(?=\d\d$))(?P<n>\d\d?)", rf"(?P<n>\d\d?)[-/_ ]{_YEAR}")
# Jan-21 is a month only among other months, as Mar-15 may be a day.
_SHORT_MONTH = Form(MONTHS, rf"{_NAME}[-/ ]'?(?P<y>\d\d)")
_ANY = re.compile(
    "|".join(
        re.sub(r"\?P<\w+>", "?:", pattern)
        for pattern in (
            *(f.pattern for f in (*_DAY_FORMS, *_PERIOD_FORMS, _SHORT_MONTH)),
            *_NUMBERED,
        )
    )
)


def split_clock(cell: str) -> tuple[str, timedelta]:
    """The date in small letters, and the time of day. A time zone is left as it is."""
    text = WEEKDAYS.sub("", " ".join(cell.lower().split()))
    if (clock := _CLOCK.search(text)) is None:
        return text, timedelta()
    hours = int(clock[1]) % 12 + 12 * (clock[4] == "pm") if clock[4] else int(clock[1])
    since_midnight = timedelta(hours=hours, minutes=int(clock[2]), seconds=float(clock[3] or 0))
    return text[: clock.start()], since_midnight


def looks_like_a_date(cell: str) -> bool:
    return bool(_ANY.fullmatch(split_clock(cell)[0]))


def month_end(year: int, month: int) -> datetime:
    return datetime(year, month, calendar.monthrange(year, month)[1])


def week_end(year: int, week: int, *, mmwr: bool = False) -> datetime:
    """Raises ValueError for a week that the year lacks. Both kinds of week 1 hold 4 January."""
    if not mmwr:
        return datetime.fromisocalendar(year, week, 7)
    saturday = datetime(year, 1, 4) + timedelta(
        (5 - date(year, 1, 4).weekday()) % 7 + 7 * (week - 1)
    )
    if (saturday - timedelta(3)).year != year:
        raise ValueError(week)
    return saturday


def from_serial(number: float) -> datetime:
    """A spreadsheet counts days from 1900; a computer, seconds or milliseconds from 1970."""
    if number > 1e8:
        return datetime(1970, 1, 1) + timedelta(seconds=number / (1000 if number > 1e11 else 1))
    return _SERIAL_ORIGIN + timedelta(seconds=round(number * 86400))


def could_be_serial(number: float) -> bool:
    return 15_000 < number < 75_000 or 3e8 < number < 4e9 or 3e11 < number < 4e12


def _read(form: Form, cell: str) -> datetime:
    text, clock = split_clock(cell)
    if (found := re.fullmatch(form.pattern, text)) is None:
        raise ValueError(cell)
    parts = {key: MONTH_OF.get(part) or int(part) for key, part in found.groupdict().items()}
    year = parts["y"] + (0 if parts["y"] > 99 else 2000 if parts["y"] < 69 else 1900)
    if "weekday" in parts:
        return datetime.fromisocalendar(year, parts["w"], parts["weekday"]) + clock
    if "w" in parts:
        return week_end(year, parts["w"], mmwr=form.words == MMWR_WEEKS)
    if "d" in parts:
        return datetime(year, parts["m"], parts["d"]) + clock
    return month_end(year, parts["m"] if "m" in parts else 3 * parts["q"])


def _numbered_forms(texts: list[str], header: str) -> list[Form]:
    for pattern in _NUMBERED:
        found = [match for text in texts if (match := re.fullmatch(pattern, text))]
        numbers = [int(match["n"]) for match in found]
        seasons = all(int(m["n"]) == (int(m["y"]) + 1) % 100 for m in found)  # 2019/20
        if not found or (seasons and len(found) > 1):
            continue
        weeks = Form(week_words(header), pattern.replace("<n>", "<w>"))
        months = Form(MONTHS, pattern.replace("<n>", "<m>"))
        units = set(units_in(header))
        if "week" in units or "week" in header.lower() or "woche" in header.lower():
            return [weeks]
        if "month" in units or max(numbers) <= 12:
            certain = "month" in units or names_a_date(header) or {1, 12} <= set(numbers)
            return [months] if certain else [months, weeks]
        return [weeks]
    return []


def week_words(header: str) -> str:
    return MMWR_WEEKS if "mmwr" in header.lower() else ISO_WEEKS


def _span(dates: dict[str, datetime]) -> timedelta:
    return max(dates.values()) - min(dates.values())


def _monthly(dates: dict[str, datetime]) -> bool:
    gaps = [later - earlier for earlier, later in itertools.pairwise(sorted(dates.values()))]
    return bool(gaps) and min(gaps) < timedelta(100)


def read_dates(cells: Sequence[Cell], header: str, order: str | None = None) -> Dates:
    """The dates of numbered cells, in the one form that fits them all."""
    texts = list(dict.fromkeys(text for _, text in cells))
    forms = [*_DAY_FORMS, *_PERIOD_FORMS, _SHORT_MONTH, *_numbered_forms(texts, header)]
    readings: list[tuple[Form, dict[str, datetime]]] = []
    furthest = (0, "")
    for form in (form for form in forms if not (order and form.order) or form.order == order):
        dates = _as_far_as_possible(lambda text, form=form: _read(form, text), texts)
        furthest = max(furthest, (len(dates), form.words))
        usable = len(dates) == len(texts) and (form is not _SHORT_MONTH or _monthly(dates))
        if usable and all(dates != known for _, known in readings):
            readings.append((form, dates))
    if not readings:
        count, words = furthest
        stray = texts[count % len(texts)]
        raise _no_date(next(cell for cell in cells if cell[1] == stray), words, count == len(texts))
    # 15/03/20 is not in 2015 unless that would put the rows far closer together.
    closest = min(
        (_span(dates) for form, dates in readings if form.order != "year-first"), default=None
    )
    readings = [
        (form, dates)
        for form, dates in readings
        if form.order != "year-first" or closest is None or 20 * _span(dates) < closest
    ]
    if len(readings) > 1:
        (one, first), (other, second) = readings[:2]
        line, text = next(cell for cell in cells if first[cell[1]] != second[cell[1]])
        if not one.order:
            raise InputError(
                f"line {line}: '{text}' could be a week or a month. Put 'week' or 'month' in its "
                f"header."
            )
        choices = " or ".join(f'dates = "{form.order}"' for form, _ in readings)
        which = "day or its month" if other.order == "month-first" else "day or its year"
        raise InputError(
            f"line {line}: '{text}' could have its {which} first. Say {choices}, or write dates as "
            f"2020-03-15."
        )
    ((form, dates),) = readings
    return Dates([dates[text] for _, text in cells], form.words)


def _as_far_as_possible(read: Callable[..., datetime], texts: list[str]) -> dict[str, datetime]:
    dates = {}
    with contextlib.suppress(ValueError):
        for text in texts:
            dates[text] = read(text)
    return dates


def _no_date(cell: Cell, words: str, yearless: bool) -> InputError:
    line, text = cell
    if yearless:
        return InputError(f"line {line}: '{text}' has no year. Write dates as 2020-03-15.")
    if re.search(r"(?<!\d)53|53$", text) and looks_like_a_date(text):
        return no_such_week(cell)
    return InputError(
        f"line {line}: '{excerpt(text)}' is not a date like the others. Write dates as 2020-03-15."
    )


def no_such_week(cell: Cell) -> InputError:
    return InputError(
        f"line {cell[0]}: '{cell[1]}' is no ISO week, as that year has none of this number. If "
        f"these "
        "are weeks of another kind, give the last day of each in a column of dates, and name it as "
        "`time`."
    )
