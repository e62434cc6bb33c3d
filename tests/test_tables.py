"""Tables as they are published give the right rows, or a refusal that names the cause."""

import datetime
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from layouts import Layout

import ocp
from ocp.fitting.data import read_data


def model(observe=None, start="2020-03-01", unit="days", end=400, **keys):
    return ocp.Problem(
        time={"end": end, "unit": unit, "start_date": start},
        parameters={"k": 1},
        states={"x": {"initial": 1, "rate": "-k*x"}},
        fit={"estimate": {"k": {}}, "observe": {"cases": {"total": "x"} | (observe or {})}, **keys},
    )


@pytest.fixture
def read(tmp_path):
    def with_text(text, *settings, **keys):
        (tmp_path / "d.csv").write_text(text.replace("|", "\n"), encoding="utf-8")
        return read_data(model(*settings, **keys), tmp_path / "d.csv")

    return with_text


def rows(data):
    (series,) = data.series
    return list(zip(series.times.tolist(), series.values.tolist(), strict=True))


def outcome(seed, folder):
    layout = Layout(seed)
    problem = model(layout.observe, layout.start, end=1300, **layout.fit)
    try:
        found = rows(read_data(problem, layout.write(folder)))
    except ocp.InputError as error:
        return str(error)
    return found == list(zip(layout.days, layout.counts[1:], strict=True))


@pytest.mark.parametrize(
    "first", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (150, 300))]
)
def test_any_mix_of_layouts_gives_the_same_rows(first, tmp_path):
    outcomes = {seed: outcome(seed, tmp_path) for seed in range(first, first + 150)}
    assert [seed for seed, found in outcomes.items() if found is False] == []
    refusals = [found for found in outcomes.values() if found is not True]
    assert [text for text in refusals if "thousands separator" not in text] == []
    assert len(refusals) < 10


DAILY = "|".join(f"2020-03-{day:02},{day}" for day in range(2, 5))
DAILY_ROWS = [(1, 2), (2, 3), (3, 4)]


@pytest.mark.parametrize(
    ("text", "keys", "wanted"),
    [
        (f"updated,cases,x|{DAILY}".replace(",x", ""), {}, DAILY_ROWS),
        (f"date,cases|#date,#affected|{DAILY}", {}, DAILY_ROWS),
        (f"date,cases|{DAILY}|,9", {}, DAILY_ROWS),
        (
            "as of,day of report,cases|2021-01-01,2020-03-02,2|2021-01-01,2020-03-03,3",
            {},
            DAILY_ROWS[:2],
        ),
        ("date,cases|02/03/2020,2|03/03/2020,3", {"dates": "day-first"}, DAILY_ROWS[:2]),
        ("date,cases|1583107200000,2|1583193600000,3", {}, DAILY_ROWS[:2]),
        ("hari ke-,cases|1,2|2,3", {}, DAILY_ROWS[:2]),
        ("dpi,cases|1,2|2,3", {}, DAILY_ROWS[:2]),
        ("Minggu,cases|Minggu 1,2|Minggu 2,3", {"unit": "hari"}, [(7, 2), (14, 3)]),
        ("Bulan,cases|Maret,2|April,3", {}, [(30, 2), (60, 3)]),
        ("tahun,bulan,cases|2020,Des,2|2021,Jan,3|,Feb,4", {}, [(305, 2), (336, 3), (364, 4)]),
        ("MMWR year,MMWR week,cases|2020,10,2|2020,11,3", {}, [(6, 2), (13, 3)]),
        ("week,day,cases|1,6,2|1,7,3|2,8,4", {}, [(6, 2), (7, 3), (8, 4)]),
        (
            "date,hour,cases|2020-03-02,06:00,2|2020-03-02,18:00,3",
            {"time": ["date", "hour"]},
            [(1.25, 2), (1.75, 3)],
        ),
        ("date,cases|2020-03-02T18:00,2|2020-03-03T18:00,3", {"to": "2020-03-02"}, [(1.75, 2)]),
        ("t,cases|1,<5|2,3|3,4", {"from": 2}, DAILY_ROWS[1:]),
        ("t,cases|1,1|2,1.234|3,1.5", {}, [(1, 1), (2, 1.234), (3, 1.5)]),
        ("t;cases|1;1.234,5|2;2.000", {}, [(1, 1234.5), (2, 2000)]),
        ("t,code,cases|1,035,2|1,36,9|2,35.0,3", {"where": {"code": 35}}, DAILY_ROWS[:2]),
        (
            "t,land,town,cases|1,A,,2|1,A,x,1|2,A,,3",
            {"where": {"land": "a", "town": ""}},
            DAILY_ROWS[:2],
        ),
        ("t,land,town,cases|1,A,x,1|1,A,y,1|2,A,y,3", {"where": {"land": "A"}}, DAILY_ROWS[:2]),
        ("kind,2020-03-02,2020-03-03,2020-03-04|cases,2,3,4|deaths,0,0,1", {}, DAILY_ROWS),
        ("town,Week 1,Week 2,Week 3|x,1,1,1|y,1,2,3", {"where": {}}, [(7, 2), (14, 3), (21, 4)]),
    ],
)
def test_layouts(read, text, keys, wanted):
    assert rows(read(text, **keys)) == wanted


def by_group(*groups):
    return "t,land,group,cases|" + "|".join(
        f"{t},A,{name},{share * t}" for t in (1, 2, 3) for name, share in groups
    )


LAND = {"where": {"land": "A"}}
SUNDAYS = "|".join(f"{t},{'{}' if t % 7 else 90}" for t in range(1, 36))


@pytest.mark.parametrize(
    ("text", "keys", "said"),
    [
        ("date,cases|02/03/2020,2|03/04/2020,3", {}, 'dates = "day-first"'),
        ("date,cases|20-03-15,2|20-03-16,3", {}, 'dates = "year-first"'),
        ("date,cases|Mar-15,2|Mar-16,3", {}, "has no year"),
        ("period,cases|2020-04,2|2020-05,3", {}, "a week or a month"),
        ("onset,reported,cases|2020-03-02,2020-03-04,2|2020-03-03,2020-03-06,3", {}, "time = "),
        ("week start,year,week,cases|2020-03-02,2020,10,2|2020-03-09,2020,11,3", {}, "time = "),
        ("year,week,cases|2021,52,2|2021,53,3", {}, "no ISO week"),
        ("week,cases|2021-W52,2|2021-W53,3", {}, "no ISO week"),
        ("week,cases|49,1|50,1|51,2|52,3|1,4|2,5", {}, "starts again after 52"),
        ("day,cases|900,2|901,3", {}, "long after the model's end"),
        ("No,cases|1,2|2,3", {}, "needs a column t"),
        ("week,cases|1,2|2,3", {"unit": "ticks"}, "not a length of time"),
        (f"date,cases|{DAILY}|unknown,40", {}, "line 5: 'unknown' is not a date"),
        ("t,cases|1,987|2,1.23|3,1.456", {}, "thousands separator"),
        ("t,cases|" + SUNDAYS.replace("{}", ""), {}, "every = 7"),
        ("t,cases|" + SUNDAYS.replace("{}", "0"), {}, "every = 7"),
        (by_group(("young", 1), ("old", 2), ("Total", 3)), LAND, "'Total' would be added"),
        (by_group(("north", 1), ("south", 2), ("Aland", 3)), LAND, "'Aland' are the sum"),
        (by_group(("cases", 5), ("deaths", 2)), LAND, "different things"),
        (by_group(("north", 1), ("north", 1)), LAND, "repeats the time"),
        (
            by_group(("north", 1)),
            {"where": {"group": ["north", "nort"]}},
            "'nort'.*nearest: 'north'",
        ),
        ("town,2020-03-02,2020-03-03,2020-03-04|x,2,3,4|y,0,0,1", {}, "where = "),
        (
            "date,New,,Total,|,cases,deaths,cases,deaths|2020-03-02,1,1,1,1",
            {},
            "'New cases' or 'Total cases'",
        ),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_remedy(read, text, keys, said):
    with pytest.raises(ocp.InputError, match=said):
        read(text, **keys)


def test_a_running_total_over_a_gap_and_a_window(read):
    data = read("t,cases|1,100|2,|3,130|4,|5,170|6,175", {"cumulative": True}, **{"from": 3})
    assert rows(data) == [(3, 30), (5, 40), (6, 5)]
    assert data.series[0].since.tolist() == [1, 3, 5]


def test_periods_sum_a_total_and_say_what_they_drop(read):
    data = read("t,cases|1,5|2,|3,9|4,-2|5,4|6,1|7,8", every=3)
    assert rows(data) == [(3, 14), (6, 3)]
    assert re.search("negative correction.*incomplete.*empty cells", " ".join(data.notes))


def test_the_account_and_the_weekly_rhythm(read):
    counts = np.random.default_rng(0).poisson(np.tile([200, 90, 90, 90, 90, 40, 30], 6))
    days = pd.date_range("2020-03-10", periods=42)
    lines = (f"{day:%d/%m/%Y};Bali;{count}" for day, count in zip(days, counts, strict=True))
    data = read("Tanggal;Wilayah;cases|" + "|".join(lines), where={"Wilayah": "Bali"})
    assert data.account == (
        "Read d.csv: 42 of 42 rows, where Wilayah is Bali.",
        "Time is Tanggal, as dates with the day first: 2020-03-10 to 2020-04-20, or t = 9 to 50.",
    )
    assert re.search("first count is taken to span 9.*weekly rhythm", " ".join(data.notes))


def workbook(folder, cells, number_format="General", column=2):
    book = openpyxl.Workbook()
    for row in (["date", "cases"], *cells):
        book.active.append(row)
    for row in range(2, len(cells) + 2):
        book.active.cell(row, column).number_format = number_format
    book.save(folder / "d.xlsx")
    return folder / "d.xlsx", book


MARCH = [[datetime.date(2020, 3, 2), 12.5], [datetime.date(2020, 3, 3), 25]]


@pytest.mark.parametrize(("number_format", "value"), [('0.0"%"', 0.125), ("0.0%", 12.5)])
def test_per_cent_in_a_number_format(tmp_path, number_format, value):
    path, _ = workbook(tmp_path, MARCH, number_format)
    assert rows(read_data(model(), path))[0] == (1, pytest.approx(value))


def test_a_cell_that_shows_a_month_is_a_month(tmp_path):
    months = [[datetime.date(2020, month, 1), 5] for month in (3, 4)]
    path, _ = workbook(tmp_path, months, "mmm-yy", column=1)
    assert rows(read_data(model(), path)) == [(30, 5), (60, 5)]


def test_unsaved_formulas_and_rival_sheets(tmp_path):
    path, book = workbook(tmp_path, MARCH)
    book.copy_worksheet(book.active)["B3"] = "=B2*2"
    book.save(path)
    with pytest.raises(ocp.InputError, match="more than one sheet"):
        read_data(model(), path)
    with pytest.raises(ocp.InputError, match="line 3, column cases: holds a formula"):
        read_data(model(sheet="Sheet Copy"), path)
    assert rows(read_data(model(sheet="sheet"), path)) == [(1, 12.5), (2, 25)]


def test_a_series_from_a_long_table(tmp_path):
    lines = [
        f"{place},2020-03-{day},{day * k}" for k, place in enumerate("AB", 1) for day in (11, 1)
    ]
    (path := tmp_path / "s.csv").write_text("\n".join(["place,when,level", *lines]))
    sections = model(end=10).to_dict() | {"objective": {"running": "c"}}
    problem = ocp.Problem(**sections, series={"c": {"file": path, "where": {"place": "B"}}})
    assert ocp.simulate(problem).objective == pytest.approx(120)
    with pytest.raises(ocp.InputError, match="where"):
        ocp.Problem(**sections, series={"c": {"file": path, "column": "level"}})
