import openpyxl
import pandas as pd
import pytest

from pp_cpts import CptsWarning, InputError, read_time_series

BERLIN = "Europe/Berlin"
AUTUMN = pd.date_range("2024-10-27 01:00", periods=4, freq="h", tz=BERLIN)
VALUES = [84.5, -2.25, 1080.0, 79.0]
HOURS, GERMAN = ["01", "02", "02", "03"], ["84,5", "-2,25", "1.080,00", "79"]


def rows(pattern):
    return "\n".join(
        pattern.format(
            h=hour, next=f"{int(hour) + 1:02}", de=de, v=value, iso=time.isoformat(), utc=time.tz_convert("UTC")
        )
        for hour, de, value, time in zip(HOURS, GERMAN, VALUES, AUTUMN)
    )


def read(tmp_path, text, *arguments, encoding="utf-8", **options):
    (tmp_path / "series.csv").write_bytes(text.encode(encoding))
    return read_time_series(tmp_path / "series.csv", *arguments, **options)


@pytest.mark.parametrize(
    "text",
    [
        "Datum von;Datum bis;Preis [€/MWh];Belgien\n" + rows("27.10.2024 {h}:00;27.10.2024 {next}:00;{de};-"),
        "Export;01.10.2024 - 31.10.2024\n\nDatum;Anfang;Ende;Belgien;Preis\n"
        + rows("27.10.24;{h}:00;{next}:00;1;{de}"),
        "Date;Preis\n" + rows("Oct 27, 2024 {h}:00 AM;{v}"),
        '"MTU (CET/CEST)","Preis","Currency"\n' + rows('"27/10/2024 {h}:00:00 - 27/10/2024 {next}:00:00","{v}","EUR"'),
        "time,preis\n" + rows("10/27/2024 {h}:00,{v}"),
        "time,preis\n" + rows("{iso},{v}"),
        "time,preis\n" + "\n".join(reversed(rows("2024-10-27T{h}:00,{v}").split("\n"))),
        "time (UTC)\tpreis\n" + rows("{utc:%Y%m%d %H:%M}\t{v}"),
        "Tag;Zeit;Preis\nTT.MM.JJJJ;hh:mm;EUR\n" + rows("So, 27.10.2024;{h}:00-{next}:00;{de}"),
    ],
)
def test_exports_read_alike_through_the_repeated_hour(tmp_path, text):
    series = read(tmp_path, text, "preis", tz=BERLIN, encoding="cp1252")
    assert series.tolist() == VALUES and series.index.equals(AUTUMN)


def test_without_a_zone_the_repeated_hour_stays_unless_the_file_has_one(tmp_path):
    assert read(tmp_path, rows("27.10.2024 {h}:00;{de}")).index.hour.tolist() == [1, 2, 2, 3]
    assert str(read(tmp_path, "time,x\n" + rows("{iso},{v}")).index.tz) == BERLIN


def test_a_workbook_with_date_and_time_cells(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Date", "Time", "Load"])
    for time, value in zip(AUTUMN, VALUES):
        book.active.append([time.date(), time.time(), value])
    book.save(tmp_path / "meter.xlsx")
    series = read_time_series(tmp_path / "meter.xlsx", tz=BERLIN)
    assert series.tolist() == VALUES and series.index.equals(AUTUMN)


@pytest.mark.parametrize(
    ("text", "times", "values"),
    [
        ("t;x\n12.06.2024 23:00;-\n12.06.2024 24:00;2", ["12 23:00", "13 00:00"], [None, 2]),
        ("Zeit bis;x\n12.06.2024 00:15;1\n12.06.2024 00:30;2", ["12 00:00", "12 00:15"], [1, 2]),
        ("Date,Hour,x\n2024-06-12,1,5\n2024-06-12,2,6", ["12 00:00", "12 01:00"], [5, 6]),
        ("Tag;Zeit;x\n12.06.2024;00:00;5\n;01:00;6", ["12 00:00", "12 01:00"], [5, 6]),
        (
            "MTU (CET),x\n31.03.2024 01:00 - 31.03.2024 02:00,1\n31.03.2024 02:00 - 31.03.2024 03:00,\n"
            "31.03.2024 03:00 - 31.03.2024 04:00,2",
            ["31 01:00", "31 03:00"],
            [1, 2],
        ),
        (
            "von;bis;x\n30.09.2025 23:00;01.10.2025 00:00;1\n01.10.2025 00:00;01.10.2025 00:30;2",
            ["30 23:00", "30 23:30", "01 00:00"],
            [1, 1, 2],
        ),
    ],
)
def test_each_value_is_stamped_with_its_start(tmp_path, text, times, values):
    series = read(tmp_path, text)
    assert series.index.strftime("%d %H:%M").tolist() == times
    assert series.astype(object).where(series.notna(), None).tolist() == values


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("t,x\n01/02/2024 00:00,1\n01/02/2024 01:00,1", {}, "ambiguous.*2024-02-01 or 2024-01-02"),
        ("t,x\n13/02/2024,1\n02/14/2024,1", {}, "no date in the order"),
        ("t,x\n2024-06-12 01:00,1\n2024-06-12 01:00,1", {}, "duplicate: 2024-06-12 01:00"),
        ("t,x\n2024-06-12 01:00,1\n2024-06-12 0x:00,1\n2024-06-12 03:00,1", {}, "row 3.*not a time"),
        ("t,x\n2024-06-12 0x:00,1\n2024-06-12 02:00,1\n2024-06-12 03:00,1", {}, "row 2.*not a time"),
        ("t,x\n2024-06-12,1 MW\n2024-06-13,1", {}, "row 2.*not a number"),
        ("t,x\n2024-06-12,1,5\n2024-06-13,1,5", {}, "without a heading"),
        ("t,DK 1,DK 2\n2024-06-12,1,2", {"column": "dk"}, "several columns that match 'dk': 'DK 1', 'DK 2'"),
        ("t,a,b\n2024-06-12,1,2", {}, "several columns of numbers"),
        ("t,a\n2024-06-12,1", {"column": "z"}, "no column that matches"),
        ("a,b\n1,2", {}, "no column of dates"),
        ("t,x\n2024-03-31 02:00,1", {"tz": BERLIN}, "clock skips"),
        ("t,x\n2024-03-31 02:00,1", {"tz": "Berlin"}, "not a time zone"),
    ],
)
def test_what_is_unclear_is_an_error(tmp_path, text, options, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text, **options)


def test_dayfirst_settles_the_order_and_a_total_is_reported(tmp_path):
    with pytest.warns(CptsWarning, match="left out the rows 4"):
        series = read(tmp_path, "t,x\n01/02/2024,1\n01/03/2024,2\nTotal,3", dayfirst=False)
    assert series.index.day.tolist() == [2, 3]


def test_a_year_from_smard(shared):
    year = read_time_series(shared / "real" / "smard_day_ahead_2024.csv", "Deutschland", tz=BERLIN)
    assert year.index.equals(pd.date_range("2024-01-01", periods=8784, freq="h", tz=BERLIN))
    assert (round(year.mean(), 2), (year < 0).sum()) == (78.51, 457)
    assert (year["2024-05-12"].min(), year["2024-11-06"].max()) == (-135.45, 820.11)
