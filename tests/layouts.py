"""One made-up outbreak, written as publishers write their tables. It shares no code with ocp."""

import csv
import datetime
import io
import random

import openpyxl

ENGLISH = "January February March April May June July August September October November December"
INDONESIAN = (
    "Januari Februari Maret April Mei Juni Juli Agustus September Oktober November Desember"
)
ORIGIN = datetime.date(1899, 12, 30)


def day_forms(names):
    return [
        lambda d: [d.isoformat()],
        lambda d: [f"{d:%Y%m%d}"],
        lambda d: [f"{d:%d/%m/%Y}"],
        lambda d: [f"{d.month}/{d.day}/{d:%y}"],
        lambda d: [f"{d:%d.%m.%Y}"],
        lambda d: [f"{d.day} {names[d.month - 1]} {d.year}"],
        lambda d: [f"{names[d.month - 1][:3]} {d.day}, {d.year}"],
        lambda d: [f"{d:%Y/%m/%d} 00:00:00+00"],
        lambda d: [f"{d:%m/%d/%Y} 12:00:00 AM"],
        lambda d: [str((d - ORIGIN).days)],
    ]


class Layout:
    """`fit` and `observe` hold the keys that its reader needs; `days` and `counts` are the
    truth."""

    def __init__(self, seed):
        self.pick = pick = random.Random(seed)
        self.period = pick.choice(["day", "day", "week", "month"])
        self.indonesian = pick.random() < 0.4
        self.start, self.ends = self._ends()
        self.counts = [
            int(4000 / (1 + (k - 14) ** 2 / 6) * pick.uniform(0.8, 1.2))
            for k in range(len(self.ends))
        ]
        self.days = [(end - self.start).days for end in self.ends[1:]]
        self.fit = {"from": self.ends[1]}
        self.observe = {"total": "x", "noise": pick.choice(["poisson", "normal"])}
        self.workbook = pick.random() < 0.2
        self.delimiter = pick.choice(",;\t")
        self.thousands = pick.choice(["", "", ".", ",", " "])
        self.cumulative = pick.random() < 0.4
        self.places = pick.choice(
            [[None], ["Bali", "Aceh"], ["Aceh", "Bali Utara", "Bali Selatan"]]
        )
        self.rows = self._wide() if pick.random() < 0.2 else self._long()

    def _ends(self):
        start = datetime.date(2018, 1, 1) + datetime.timedelta(self.pick.randrange(1500))
        count = self.pick.randrange(20, 40)
        if self.period == "month":
            months = range(12 * start.year + start.month, 12 * start.year + start.month + count)
            ends = [datetime.date(m // 12, m % 12 + 1, 1) - datetime.timedelta(1) for m in months]
        else:
            step = 7 if self.period == "week" else 1
            sunday = start + datetime.timedelta(6 - start.weekday())
            ends = [sunday + datetime.timedelta(step * k) for k in range(count)]
        return ends[0], ends

    def _time(self, single):
        """The headers of the time, and a function from a period's last day to its cells."""
        names = (INDONESIAN if self.indonesian else ENGLISH).split()
        year, month, week, day, date = (
            "Tahun Bulan Minggu Tgl Tanggal" if self.indonesian else "Year Month Week Day Date"
        ).split()
        title = self.pick.choice([date, "report_date", "when"])
        forms = [([title], form) for form in day_forms(names)]
        parts = [([day, month, year], lambda d: [str(d.day), str(d.month), str(d.year)])]
        if self.period == "week":
            forms[:7] = [
                ([title], lambda d: [f"{d:%G-W%V}"]),
                ([f"{year}_{week}"], lambda d: [f"{d:%G%V}"]),
                ([week], lambda d: [f"{d:%G-%V}"]),
            ]
            parts = [([year, week], lambda d: [f"{d:%G}", str(d.isocalendar()[1])])]
        if self.period == "month":
            forms[:7] = [
                ([title], lambda d: [f"{names[d.month - 1]} {d.year}"]),
                ([month], lambda d: [f"{d:%Y-%m}"]),
                ([title], lambda d: [f"{names[d.month - 1][:3]}-{d:%y}"]),
            ]
            parts = [
                ([year, month], lambda d: [str(d.year), names[d.month - 1]]),
                ([month, year], lambda d: [str(d.month), str(d.year)]),
            ]
        return self.pick.choice(forms if single or self.pick.random() < 0.7 else parts)

    def _values(self, place):
        halves = [count // 2 for count in self.counts]
        values = {
            "Aceh": [7 + count % 50 for count in self.counts],
            "Bali Utara": halves,
            "Bali Selatan": [count - half for count, half in zip(self.counts, halves, strict=True)],
        }.get(place, self.counts)
        if self.cumulative:
            self.observe["cumulative"] = True
            values = [sum(values[: k + 1]) for k in range(len(values))]
        if place:
            kept = [name for name in self.places if name.startswith("Bali")]
            self.fit["where"] = {"Region": kept if len(kept) > 1 else kept[0]}
        return values

    def _number(self, value):
        return value if self.workbook else f"{value:,}".replace(",", self.thousands)

    def _wide(self):
        _, form = self._time(single=True)
        header = ["Region", "Lat", *(form(end)[0] for end in self.ends)]
        return [
            header,
            *([p or "Bali", "8", *map(self._number, self._values(p))] for p in self.places),
        ]

    def _long(self):
        pick = self.pick
        titles, form = self._time(single=False)
        column = pick.choice(["cases", "Jumlah Kasus", "New cases"])
        self.observe["column"] = column
        body = [
            [*form(end), *[place] * bool(place), self._number(value), self._number(value // 9)]
            for place in self.places
            for end, value in zip(self.ends, self._values(place), strict=True)
        ]
        labels = [*titles, *["Region"] * bool(self.places[0])]
        rows = [[*labels, column, "deaths"]]
        if pick.random() < 0.2:
            rows = [[*labels, "Reported", ""], [""] * len(labels) + [column, "deaths"]]
        elif pick.random() < 0.2:
            rows.append([""] * len(labels) + ["(persons)", "(persons)"])
        rows += body[::-1] if pick.random() < 0.3 else body
        if pick.random() < 0.3:
            rows.append([pick.choice(["Total", "Jumlah"]), *[""] * (len(labels) - 1), 99999, 999])
        if pick.random() < 0.3:
            rows = [["Situation report"], [], *rows, [], ["Source: made up"]]
        if pick.random() < 0.2:
            rows = [
                ["No" if row[:1] == labels[:1] else k if row in body else "", *row]
                for k, row in enumerate(rows)
            ]
        return rows

    def write(self, folder):
        if self.workbook:
            book = openpyxl.Workbook()
            for row in self.rows:
                book.active.append(row)
            book.save(path := folder / "table.xlsx")
            return path
        text = io.StringIO()
        csv.writer(text, delimiter=self.delimiter).writerows(self.rows)
        encoding = self.pick.choice(["utf-8", "utf-8-sig", "utf-16"])
        (path := folder / "table.csv").write_bytes(text.getvalue().encode(encoding))
        return path
