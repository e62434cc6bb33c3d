"""The words by which tables name time, months and totals."""

import re
import unicodedata

_UNITS = {
    "second": "second seconds sec detik",
    "minute": "minute minutes min menit",
    "hour": "hour hours hr hrs jam stunde stunden hora horas heure heures",
    "day": "day days hari tag tage dia dias jour jours giorno giorni dag dagen",
    "week": "week weeks wk wks epiweek isoweek minggu pekan woche wochen kalenderwoche meldewoche "
    "kw semana semanas semaine semaines settimana settimane weken",
    "month": "month months mo bulan bln monat monate mes meses mois mese mesi maand maanden",
    "year": "year years yr yrs epiyear isoyear tahun thn jahr jahre meldejahr ano anos annee "
    "annees ans anno anni jaar",
}
_UNIT_OF = {word: unit for unit, words in _UNITS.items() for word in words.split()}
_LETTERS = {"s": "second", "h": "hour", "d": "day", "w": "week", "y": "year"}
_MONTHS = (
    "january januari jan",
    "february februari pebruari feb peb",
    "march maret mar mrt",
    "april apr",
    "may mei",
    "june juni jun",
    "july juli jul",
    "august agustus aug agu ags agt agust",
    "september sep sept",
    "october oktober oct okt",
    "november nopember nov nop",
    "december desember dec des",
)
MONTH_OF = {word: number for number, words in enumerate(_MONTHS, 1) for word in words.split()}
WEEKDAYS = re.compile(
    r"^(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\b\.?,? *"
    r"|^(senin|selasa|rabu|kamis|jum'?at|sabtu|minggu|ahad), *"
)
_TIME = {"t", "time", "waktu", "zeit", "tiempo", "temps"}
_DATE = {"date", "dates", "tanggal", "tgl", "datum", "fecha", "data", "timestamp", "datetime"}
# What may stand beside a unit in the header of a time: "week no.", "hari ke-", "ISO year".
_QUALIFIERS = {"ke", "no", "nr", "number", "num", "of", "in", "the", "iso", "epi", "mmwr"}
_QUALIFIERS |= {"epidemiological", "epidemiologi", "calendar", "report", "reporting", "elapsed"}
_TOTALS = {"total", "totals", "subtotal", "sum", "jumlah", "gesamt", "insgesamt", "totale", "summe"}
_WHOLES = {"all", "semua", "overall", "both", "national", "nasional", "world", "alle", "todos"}
_SUMMARIES = {"mean", "average", "rata", "median", "maximum", "minimum"}


def words_in(text: str) -> list[str]:
    """In small letters, without accents. "dateRep" is two."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain).lower())


def bare_label(cell: str) -> str:
    """A header without its unit: "t (days)" is t."""
    return re.sub(r"\s*[(\[].*[)\]]$|\s+(in )?%$", "", cell)


def units_in(text: str) -> list[str]:
    return [_UNIT_OF[word] for word in words_in(text) if word in _UNIT_OF]


def unit_of(text: str | None) -> str | None:
    """The unit of time that a header or a model names, if any. One in brackets comes first."""
    text = text or ""
    bracket = text.removeprefix(bare_label(text))
    for part in (bracket, text):
        if units := units_in(part):
            return units[0]
        if (words := words_in(part)) and words[-1] in _LETTERS:
            return _LETTERS[words[-1]]
    return None


def names_a_date(header: str) -> bool:
    return any(word in _DATE or word.endswith("datum") for word in words_in(bare_label(header)))


def is_plain_date(header: str) -> bool:
    return bare_label(header).lower() in _DATE


def is_plain_time(header: str) -> bool:
    return bare_label(header).lower() in _TIME


def is_time_header(header: str) -> bool:
    """Whether it says a time and nothing else, unlike "cases per day"."""
    label = re.sub(
        r"(?i)\b(since|after|post|from|sejak|setelah)\b.*", "", bare_label(header).replace("_", " ")
    )
    words = set(words_in(label)) - _QUALIFIERS
    timely = all(word in _UNIT_OF or word in _TIME for word in words)
    return is_plain_date(header) or bool(words and timely and not re.search(r"\d", label))


def names_a_start(header: str) -> bool:
    return bool(re.search(r"(?i)start|begin|commenc|mulai|awal", header))


def names_a_summary(cell: str) -> bool:
    """Whether a row with this label sums up other rows."""
    return bool((_TOTALS | _SUMMARIES) & set(words_in(cell)))


def names_a_whole(cell: str) -> bool:
    """Whether a group with this label holds the other groups."""
    return bool((_TOTALS | _WHOLES) & set(words_in(cell))) or cell in ("00+", "0+")
