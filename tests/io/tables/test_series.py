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


def lines(text):
    return text.replace(" / ", "\n")


def shown_times(series):
    return [time.isoformat(" ", "minutes")[5:] for time in series.index]


@pytest.mark.parametrize(
    ("text", "options", "times"),
    [
        ("time (UTC-5),price / 2024-01-12 00:00,1", {}, ["01-12 00:00-05:00"]),
        ("time (GMT+1),price / 2024-01-12 00:00,1", {}, ["01-12 00:00+01:00"]),
        ("time (UTC +05:30),price / 2024-01-12 00:00,1", {"tz": "UTC"}, ["01-11 18:30+00:00"]),
        ("time [America/Chicago],price / 2024-07-12 00:00,1", {}, ["07-12 00:00-05:00"]),
        ("time (GMT/BST),price / 2024-07-12 00:00,1", {}, ["07-12 00:00+01:00"]),
        ("time (CET),x / 2024-03-31 02:00,1", {"file_tz": "UTC+01:00", "tz": BERLIN}, ["03-31 03:00+02:00"]),
        ("HourUTC;HourDK;Price / 2024-06-12 04:00;2024-06-12 06:00;10", {"tz": BERLIN}, ["06-12 06:00+02:00"]),
        ("HourDK;HourUTC;Price / 2024-10-27 02:00;2024-10-27 01:00;10", {"tz": BERLIN}, ["10-27 02:00+01:00"]),
        ("DeliveryDate,HourEnding,Price / 06/13/2024,01:00,1 / 06/13/2024,02:00,2", {}, ["06-13 00:00", "06-13 01:00"]),
        ("Date,HE,x / 2024-06-13,7,1 / 2024-06-13,8,2", {}, ["06-13 06:00", "06-13 07:00"]),
        ("interval_end,x / 2024-06-13 01:00,1 / 2024-06-13 02:00,2", {}, ["06-13 00:00", "06-13 01:00"]),
        (
            "INTERVALENDTIME_GMT,x / 2024-06-13 01:00,1 / 2024-06-13 01:15,2",
            {},
            ["06-13 00:45+00:00", "06-13 01:00+00:00"],
        ),
        ("end_time,start_time,x / 2024-06-13 01:00,2024-06-13 00:00,1", {}, ["06-13 00:00"]),
        ("Datum;bis;von;x / 13.06.2024;01:00;00:00;1", {}, ["06-13 00:00"]),
        ("calendar weekend,x / 2024-06-13 01:00,1 / 2024-06-13 02:00,2", {}, ["06-13 01:00", "06-13 02:00"]),
        ("t,x / 2024-06-13 01:00,1 / 2024-06-13 02:00,2", {"stamps": "end"}, ["06-13 00:00", "06-13 01:00"]),
        ("bis,x / 2024-06-13 01:00,1 / 2024-06-13 02:00,2", {"stamps": "start"}, ["06-13 01:00", "06-13 02:00"]),
        ("made,due,x / 2024-06-12 13:00,2024-06-13 00:00,1", {"time_column": "due"}, ["06-13 00:00"]),
        ("Date,Hour,x / 2024-06-12,23,5 / 2024-06-12,24,6", {}, ["06-12 22:00", "06-12 23:00"]),
        ("Date,Hour,x / 2024-06-12,1,5 / 2024-06-12,2,6", {"stamps": "end"}, ["06-12 00:00", "06-12 01:00"]),
        ("Date,Hours,SE3 / 13-06-2024,00 - 01,10 / 13-06-2024,01 - 02,20", {}, ["06-13 00:00", "06-13 01:00"]),
        ("date,time,price / 45455,00:00,1 / 45455,01:00,2", {}, ["06-12 00:00", "06-12 01:00"]),
        ("Zeitstempel;x / 45455,25;1 / 45455,29167;2", {}, ["06-12 06:00", "06-12 07:00"]),
        ("date,time,x / 45455,0,1 / 45455,0.5,2", {}, ["06-12 00:00", "06-12 12:00"]),
        (
            "Datum;Zeit von;kWh;; / 12.06.2024;00:00;1;; / 12.06.2024;00:15;2;estimated;",
            {},
            ["06-12 00:00", "06-12 00:15"],
        ),
        ('"time,price" / "2024-06-12 00:00,1" / "2024-06-12 01:00,""2"""', {}, ["06-12 00:00", "06-12 01:00"]),
        ('Zeit;Preis / "12.06.2024 00:00;1,5" / "12.06.2024 01:00;2,5"', {}, ["06-12 00:00", "06-12 01:00"]),
        ("t,x / 2040-06-12 12:00,1", {"tz": BERLIN}, ["06-12 12:00+02:00"]),
    ],
)
def test_headings_are_read_by_their_words(tmp_path, text, options, times):
    series = read(tmp_path, lines(text), **options)
    assert shown_times(series) == times and series.is_monotonic_increasing and not series.hasnans


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
@pytest.mark.parametrize("tz", ["Europe/Vienna", None])
@pytest.mark.parametrize("ends", ["true", "by the wall"])
def test_ends_become_starts_over_a_change_of_the_clock(tmp_path, day, tz, ends):
    starts = pd.date_range(f"{day} 01:15", periods=14, freq="15min", tz="Europe/Vienna")
    stamps = (starts if ends == "true" else starts.tz_localize(None)) + pd.Timedelta("15min")
    text = "Zeit bis;kWh\n" + "\n".join(f"{end:%d.%m.%Y %H:%M};{number}" for number, end in enumerate(stamps))
    series = read(tmp_path, text, tz=tz)
    assert series.index.equals(starts if tz else starts.tz_localize(None)) and series.tolist() == list(range(14))


@pytest.mark.parametrize(("day", "n_hours"), [("2024-03-31", 23), ("2024-10-27", 25)])
def test_hours_may_be_counted_straight_through_such_a_day(tmp_path, day, n_hours):
    text = "Data;Ora;PUN\n" + "\n".join(f"{day};{hour};{hour}" for hour in range(1, n_hours + 1))
    series = read(tmp_path, text, tz="Europe/Rome", stamps="end")
    assert series.index.equals(pd.date_range(day, periods=n_hours, freq="h", tz="Europe/Rome"))


HALF_HOURS = "\n".join(f"{end},1" for end in pd.date_range("2024-06-13 00:30", "2024-06-14", freq="30min"))
HOURS_OF_A_DAY = "\n".join(f"2024-06-13 {hour}:00,1" for hour in range(24))


@pytest.mark.parametrize(
    ("text", "options", "message", "first"),
    [
        (f"SETTLEMENTDATE,RRP / {HALF_HOURS}", {}, "one step after midnight.*stamps=", "06-13 00:30"),
        (f"end,x / {HOURS_OF_A_DAY}", {}, "begin at midnight as starts do", "06-12 23:00"),
        ("date,hour,price / 2024-06-12,7,1 / 2024-06-12,8,2", {}, "7 is taken to start at 07:00", "06-12 07:00"),
        ("date,hour,price / 2024-06-12,1,1 / 2024-06-12,2,2", {}, "1 is taken to end at 01:00", "06-12 00:00"),
        ("made,due,x / 2024-06-12 13:00,2024-06-13 00:00,1", {}, "'due' holds others.*time_column", "06-12 13:00"),
        ("time (EST),x / 2024-07-01 00:00,1", {"tz": "America/New_York"}, "EST.*file_tz", "07-01 00:00-04:00"),
        (
            "t (UTC+1),x / 2024-03-31 00:00,1 / 2024-03-31 01:00,1 / 2024-03-31 03:00,1",
            {},
            "as summer time does",
            "03-31 00:00+01:00",
        ),
    ],
)
def test_a_guess_that_the_data_leave_open_is_reported(tmp_path, text, options, message, first):
    with pytest.warns(CptsWarning, match=message):
        assert shown_times(read(tmp_path, lines(text), **options))[0] == first


def test_blank_first_values_are_missing_ones(tmp_path):
    series = read(tmp_path, lines("date,time,pv / 2024-06-12,03:00, / 2024-06-12,04:00, / 2024-06-12,05:00,1"))
    assert series.index.hour.tolist() == [3, 4, 5] and series.isna().tolist() == [True, True, False]


def quarter_hours(values):
    times = pd.date_range("2025-09-30 22:00", periods=len(values), freq="15min")
    return "t;x\n" + "\n".join(f"{time};{value}" for time, value in zip(times, values))


def test_hourly_values_on_quarter_hour_rows(tmp_path):
    hourly = [10, "-", "-", "-", 20, "-", "-", "-"]
    assert read(tmp_path, quarter_hours(hourly)).rename(lambda time: time.hour).to_dict() == {22: 10, 23: 20}
    assert read(tmp_path, quarter_hours(hourly), hourly=False).isna().sum() == 6
    with pytest.warns(CptsWarning, match="until 2025-10-01 00:00"):
        assert read(tmp_path, quarter_hours([*hourly, 1, 2, "-", 4])).fillna(0).tolist() == [10] * 4 + [20] * 4 + [
            1,
            2,
            0,
            4,
        ]


@pytest.mark.parametrize("tz", [BERLIN, None])
def test_an_hour_that_spans_the_change_of_the_clock_becomes_four_quarters(tmp_path, tz):
    ranges = ["00:00 - 01:00", "01:00 - 03:00", "03:00 - 03:15", "03:15 - 03:30"]
    text = "Tag;Zeit;x\n" + "\n".join(f"31.03.2024;{span};{number}" for number, span in enumerate(ranges))
    series, true = read(tmp_path, text, tz=tz), pd.date_range("2024-03-31", periods=10, freq="15min", tz=BERLIN)
    assert series.index.equals(true if tz else true.tz_localize(None))
    assert series.tolist() == [0] * 4 + [1] * 4 + [2, 3]


def test_the_message_names_the_argument_that_chooses_among_rows_and_columns(tmp_path):
    text = "t,Sequence,x\n" + "\n".join(f"2024-06-12 0{h}:00,{n},{10 * n + h}" for h in range(3) for n in (1, 2))
    with pytest.raises(InputError, match=r"where=\{'Sequence': '1'\}"):
        read(tmp_path, text, "x")
    assert read(tmp_path, text, where={"Sequence": 2}).tolist() == [20, 21, 22]
    text = "t,Usage,Usage\n2024-06-12,1,2"
    with pytest.raises(InputError, match=r"'Usage \(column 3\)'. Name one as column"):
        read(tmp_path, text, "Usage")
    assert read(tmp_path, text, "Usage (column 3)").tolist() == [2]


def test_a_file_too_large_for_the_memory_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("pp_cpts.core.memory.free_bytes", lambda: 3e7)
    with pytest.raises(InputError, match="would need about .* Cut the file down"):
        read(tmp_path, "t,x\n" + "2024-06-12 00:00,1\n" * 400_000)
    monkeypatch.setattr("pp_cpts.io.tables.sheets.read_text", lambda *arguments: bytearray(2**60))
    with pytest.raises(InputError, match="more memory than is free"):
        read(tmp_path, "t,x")
