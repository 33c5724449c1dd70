"""Logs of sessions in the shapes that wallboxes and public data sets export."""

import ast
import json
import re

import openpyxl
import pandas as pd
import pytest

from pp_cpts import CptsWarning, InputError, read_sessions, read_time_series

BERLIN = "Europe/Berlin"
NIGHT = [pd.Timestamp("2024-06-13 18:00", tz=BERLIN), pd.Timestamp("2024-06-14 07:30", tz=BERLIN), 20.25]
ISO = "2024-06-13 18:00,2024-06-14 07:30"
GERMAN = "13.06.2024 18:00;14.06.2024 07:30"


@pytest.fixture
def read(tmp_path):
    def read_text(text, *arguments, encoding="utf-8", **options):
        (tmp_path / "log.csv").write_bytes(text.replace(" // ", "\n").encode(encoding))
        return read_sessions(tmp_path / "log.csv", *arguments, **options)

    return read_text


def advice(error):
    return [ast.literal_eval(text) for text in re.findall(r"columns=(\{.*?\})", str(error.value))]


@pytest.mark.parametrize(
    ("text", "user"),
    [
        (
            "TransactionId,ChargePoint,Connector,UTCTransactionStart,UTCTransactionStop,StartCard,ConnectedTime,"
            "ChargeTime,TotalEnergy // 3261657,e5,2,2024-06-13 16:00:00,2024-06-14 05:30:00,c1,13.5,2,20.25",
            "c1",
        ),
        (
            "_id,connectionTime,disconnectTime,doneChargingTime,kWhDelivered,stationID,timezone,userID,kWhRequested // "
            '5c,"Thu, 13 Jun 2024 16:00:00 GMT","Fri, 14 Jun 2024 05:30:00 GMT",,20.25,2-39,America/Los_Angeles,,30',
            "2-39",
        ),
        (
            "Station Name,Start Date,Start Time Zone,End Date,End Time Zone,Transaction Date (Pacific Time),Total "
            "Duration (hh:mm:ss),Energy (kWh),Fee,Ended By,Plug In Event Id,Driver Postal Code,User ID // "
            "A #1,6/13/2024 16:00,UTC,6/14/2024 5:30,UTC,6/13/2024 22:31,13:30:00,20.25,0,Customer,45455,94301,3284",
            "3284",
        ),
        (
            "_id,CP ID,Connector,Start Date,Start Time,End Date,End Time,Total kWh,Cost,Site // "
            "1,51519,2,2024-06-13T00:00:00,18:00,2024-06-14T00:00:00,07:30,20.25,0,Depot",
            "51519",
        ),
        (
            "ChargingEvent,CPID,StartDate,StartTime,EndDate,EndTime,Energy,PluginDuration // "
            "7,AN1,2024-06-13,18:00:00,2024-06-14,07:30:00,20.25,13.5",
            "AN1",
        ),
        (
            "ChargerID,ParticipantID,CarKW,CarKWh,StartTime,StopTime,PluggedInTime,ConsumedkWh,ActiveCharging_Start // "
            f"c,EN1,7,40,{ISO},810,20.25,2024-06-13 19:00",
            "EN1",
        ),
        (
            "Borne;Date de début;Heure de début ;Date de fin;Heure de fin;L'énergie (Wh);Nom du client;UUID Badge // "
            "R-1;Thu Jun 13 2024 18:00:00 GMT+0200 (CEST);18;Fri Jun 14 2024 07:30:00 GMT+0200 (CEST);7;20250;;04D1",
            "04D1",
        ),
        (
            "UserID,ChargerID,ChargerType,StartDay,StartTime,EndDay,EndTime,StartDatetime,EndDatetime,Duration,Demand"
            f" // 5,1,0,2024-06-13,18:00,2024-06-14,07:30,{ISO},810,20.25",
            "5",
        ),
        (
            "Garage_ID;User_ID;User_type;Start_plugin;Start_plugin_hour;End_plugout;End_plugout_hour;El_kWh // "
            "A;A-4;Private;13.06.2024 18:00;18;14.06.2024 07:30;7;20,25",
            "A-4",
        ),
        (
            "Charging Station ID;RFID Card;Start;End;Duration (s);Meter at start (Wh);Meter at end (Wh);Consumption "
            "(kWh) // 1;0441;13-06-2024 18:00:00;14-06-2024 07:30:00;48600;45455.5;65705.5;20.25",
            "0441",
        ),
        (
            "Session Identifier;ID Chip;ID Chip Name;Start;Ende;Dauer gesamt;Zählerstand Anfang [kWh];Zählerstand Ende "
            f"[kWh];Zählerdifferenz [kWh];Energie [kWh] // 9_1;1;Anna;{GERMAN};13:30:00;100,5;120,75;0;20,250",
            "1",
        ),
        (
            "Startzeit;Endzeit;Ladepunkt;Kennung;Fahrzeug;Kilometerstand (km);Anfangszählerstand (kWh);Endzählerstand "
            f"(kWh);Energie (kWh);Sonne (%);Preis/kWh;CO₂/kWh // {GERMAN};Garage;;Zoe;45455;1;21,25;20,25;5;0,3;380",
            "Zoe",
        ),
        (
            "Created,Finished,Charging point,Meter start (kWh),Meter stop (kWh),Price/kWh // "
            f"{ISO},Garage,1000.5,1020.75,0.3",
            "Garage",
        ),
        (f"Charger,Car connected,Car disconnected,Energy (k Wh) // EH1\0,{ISO},20.25", "EH1"),
        (f"STARTCARD,STARTTIME,STOPTIME,TOTALENERGY // c1,{ISO},20.25", "c1"),
        (
            "Beginn;Ende;Zeitstempel Beginn;Zeitstempel Ende;Kosten;Energieanteil Netz;Fahrzeug;SoC Beginn;Energie // "
            f"{GERMAN};1718294400;1718343000;6,1;80;Zoe;0,2;20,25",
            "Zoe",
        ),
        (f"Car connected,Car disconnected,Energie / kWh // {ISO},20.25", None),
        (f"Beginn;Ende;Lademenge;Preis (ct/kWh) // {GERMAN};20,25;31,5", None),
        (f"Start,End,Price per kWh,Energy cost,Solar energy (kWh),Consumption // {ISO},0.3,6.1,2,20.25", None),
        (f"Start,End,kWh,User type,RFID // {ISO},20.25,staff,04A", "04A"),
        (f"Start,End,Start kWh,End kWh // {ISO},1000.5,1020.75", None),
        (f"Start,End,Energy // {ISO},20250 Wh", None),
        (f"Start;Ende;Energie/Wh // {GERMAN};20250", None),
        (f"Start;End;Energy // ;;Wh // {GERMAN};20250", None),
        ("Start (UTC),End,kWh // 2024-06-13 16:00,2024-06-14 05:30,20.25", None),
        (f"Start,End,Start (UTC),End (UTC),kWh // {ISO},2024-06-13 16:00,2024-06-14 05:30,20.25", None),
        ("start,end,kWh // 1718294400,1718343000000,20.25", None),
        ("start,end,kWh // 20240613180000,20240614T053000Z,20.25", None),
        ("start,end,kWh // Thu Jun 13 18:00:00 CEST 2024,2024-06-14 07:30:00 +0200 CEST,20.25", None),
        ("Date,Start,End,kWh // 2024-06-13,18:00,07:30,20.25", None),
        ("Startdatum;Uhrzeit;Enddatum;Uhrzeit;kWh // 13.06.24;18:00;14.06.24;07:30;20,25", None),
        ("Start date,Start time,End date,End time,kWh // 45456,0.75,45457,0.3125,20.25", None),
        ("Start,Duration (min),kWh // 2024-06-13 18:00,810,20.25", None),
        (f"Energy report,Start,2024-06-01,End,2024-06-30 // Start,End,kWh // {ISO},20.25", None),
    ],
)
def test_exports_read_alike(read, text, user):
    assert read(text, BERLIN).iloc[0].tolist() == NIGHT + ([user] if user else [])


def test_a_korean_file_in_its_code_page(read):
    text = "충전기ID,충전시작시각,충전종료시각,충전량,충전요금 // 7,20240613180000,20240614073000,20.25,5000"
    assert read(text, BERLIN, encoding="cp949").iloc[0].tolist() == [*NIGHT, "7"]


def test_json_records_and_the_sheet_of_sessions_in_a_workbook(tmp_path):
    record = {"connectionTime": "Thu, 13 Jun 2024 16:00:00 GMT", "disconnectTime": "Fri, 14 Jun 2024 05:30:00 GMT"}
    record |= {"kWhDelivered": 20.25, "timezone": BERLIN, "userID": None, "userInputs": [{"kWhRequested": 9}]}
    (tmp_path / "log.json").write_text(json.dumps({"_meta": {}, "_items": [record]}))
    log = read_sessions(tmp_path / "log.json")
    assert log.iloc[0].tolist() == NIGHT and log["arrival"][0].hour == 18
    book = openpyxl.Workbook()
    book.active.append(["About this data"])
    sheet = book.create_sheet("open_transactions")
    sheet.append(["Start date", "Start time", "End date", "End time", "kWh"])
    sheet.append([NIGHT[0].date(), NIGHT[0].time(), NIGHT[1].date(), NIGHT[1].time(), 20.25])
    book.save(tmp_path / "log.xlsx")
    assert read_sessions(tmp_path / "log.xlsx", BERLIN).iloc[0].tolist() == NIGHT


@pytest.mark.parametrize(
    ("heading", "cell", "options"),
    [
        ("time (UTC)", "2024-06-13 16:00", {}),
        ("time (GMT+1)", "2024-06-13 17:00", {}),
        ("time [Europe/Helsinki]", "2024-06-13 19:00", {}),
        ("time (CET)", "2024-06-13 17:00", {"file_tz": "UTC+01:00"}),
        ("time", '"Thu, 13 Jun 2024 16:00:00 GMT"', {}),
        ("time", "Thu Jun 13 2024 18:00:00 GMT+0200 (Central European Summer Time)", {}),
        ("time", "1718294400", {}),
        ("time", "45456.75", {}),
        ("time", "13.06.2024 18.00", {}),
        ("time,timezone", "2024-06-13 16:00,UTC", {}),
    ],
)
def test_both_readers_agree_on_a_stamp_and_its_zone(read, tmp_path, heading, cell, options):
    log = read(f"Start {heading},Duration (h),kWh // {cell},13.5,20.25", BERLIN, **options)
    series = read_time_series(tmp_path / "log.csv", "kWh", tz=BERLIN, **options)
    assert log.iloc[0].tolist() == NIGHT and series.index[0] == NIGHT[0]


def test_a_column_of_zones_counts_row_by_row(read):
    header = "Start Date,Start Time Zone,End Date,End Time Zone,kWh"
    wall = f"{header} // 11/2/2019 22:00,PDT,11/3/2019 1:30,PST,5"
    log = read(f"{wall} // 11/14/2019 18:00,UTC,11/14/2019 20:00,UTC,5 // 11/15/2019 9:00,PDT,11/15/2019 10:00,PDT,5")
    assert log["arrival"].dt.hour.tolist() == [22, 10, 9]
    assert log["departure"][0] - log["arrival"][0] == pd.Timedelta(hours=4.5)
    with pytest.warns(CptsWarning, match="names the zone P.T.*file_tz"):
        assert read(wall, BERLIN)["arrival"][0].hour == 22
    assert read(wall, BERLIN, file_tz="America/Los_Angeles")["arrival"][0].hour == 6


def test_a_stay_within_the_repeated_hour_and_one_of_several_nights(read):
    log = read("Start,End,kWh // 2024-10-27 02:50,2024-10-27 02:10,1", BERLIN)
    assert log["departure"][0] - log["arrival"][0] == pd.Timedelta(minutes=20)
    log = read("Date,Start,End,Duration,kWh // 2024-06-13,18:00,07:30,37:30:00,9")
    assert log["departure"][0] == pd.Timestamp("2024-06-15 07:30")


def test_the_departure_shows_the_order_of_day_and_month(read):
    assert read("Start,End,kWh // 6/12/2024 18:00,6/13/2024 7:00,9")["arrival"][0].month == 6
    assert read("Start,End,kWh // 6/2/2024 18:00,6/3/2024 7:00,9")["arrival"][0].month == 6
    unclear = "Start,End,kWh // 6/2/2024 18:00,6/2/2024 19:00,9"
    with pytest.raises(InputError, match="ambiguous.*dayfirst"):
        read(unclear)
    assert read(unclear, dayfirst=True)["arrival"][0].month == 2


def test_days_and_months_that_an_export_has_swapped(read):
    text = "Start,End,kWh" + "".join(f" // 2018-0{day}-03 23:00,2018-0{day + 1}-03 07:00,9" for day in (4, 5, 6))
    with pytest.warns(CptsWarning, match="3 stays last a month.*dayfirst=True"):
        assert read(text)["arrival"].dt.month.tolist() == [4, 5, 6]
    assert read(text, dayfirst=True)["departure"].dt.strftime("%m-%d").tolist() == ["03-05", "03-06", "03-07"]


def test_years_without_their_century(read):
    text = "kwhTotal,dollars,created,ended,startTime,endTime,userId,stationId // "
    with pytest.warns(CptsWarning, match="lack their century"):
        log = read(text + "7.78,0,0014-11-18 15:40:26,0014-11-18 17:11:04,15,17,358,582")
    assert log.iloc[0].tolist() == [*pd.to_datetime(["2014-11-18 15:40:26", "2014-11-18 17:11:04"]), 7.78, "358"]


@pytest.mark.parametrize(
    "bad",
    ["2018-02-29 18:00,2018-03-01 07:00,9", "0014-06-13 18:00,0014-06-14 07:00,9", f"{ISO},x", "3024-06-13 18:00,,9"],
)
def test_a_few_bad_rows_are_named_and_left_out_and_many_are_refused(read, bad):
    good = [f"2018-03-{day:02} 18:00,2018-03-{day:02} 20:00,9" for day in range(1, 31)] * 2
    with pytest.warns(CptsWarning, match="2 with an unreadable cell. They are the rows 2, 63"):
        assert len(read(" // ".join(["Start,End,kWh", bad, *good, bad]))) == 60
    with pytest.raises(InputError, match="in row 2, .* also see the rows 7"):
        read(" // ".join(["Start,End,kWh", bad, *good[:4], bad]))


@pytest.mark.parametrize("last", ["Total,,40.5", ",,40.5", f"{ISO[:17]}0001-01-01 00:00,3", f"{ISO[:17]}1970-01-01,3"])
def test_totals_and_open_sessions_are_left_out_with_their_row(read, last):
    with pytest.warns(CptsWarning, match="rows 4"):
        assert read(f"Start,End,kWh // {ISO},20.25 // {ISO},20.25 // {last}")["energy_kwh"].sum() == 40.5


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (f"Start,End,kWh // {ISO},9 // {ISO},12,5", {}, "row 3: '5' stands in a column without a heading"),
        (f"Start,End,kWh,User // {ISO},9,a // {ISO},12,5,b", {}, "row 3 has more cells.*12,5"),
        (f"Start,End,kWh,User // {ISO},9,a // {ISO},12,5,", {}, "row 3 has more cells.*12,5"),
        (f"Start;End;kWh // {GERMAN};1,234", {}, "row 2.*may mean 1.234 or 1234.*decimal"),
        (f"Start,End,Price per kWh,Energy cost // {ISO},0.3,6", {}, "no column for the energy_kwh among"),
        (f"Start,End,Meter start (kWh),Menge // {ISO},1000,6", {}, "These hold numbers: 'Menge'. If one"),
        ("Start,End,kWh // 2024-06-13,2024-06-14,9", {}, "gives the arrival no time of day"),
        ("Start,End,kWh // 2024-06-13T16:00Z,2024-06-14 07:00,9", {}, "only some of the times state their zone"),
        (f"Start,End,kWh // {ISO},9", {"columns": ["a"]}, "columns is"),
        (f"Start,End,kWh // {ISO},9", {"columns": {"arrival": 0}}, "Give a heading"),
        (f"Start,End,kWh // {ISO},9", {"columns": {"arrival": "Strat"}}, "Did you mean 'Start'"),
        (f"Start,End,kWh // {ISO},9", {"columns": {"arrival": ["Start", "kWh"]}}, "not a date and a time"),
        (f"Start,End,kWh // {ISO},9", {"dayfirst": "yes"}, "True or False"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("text", "name", "values"),
    [
        (f"Start,End,Energy AC (kWh),Energy DC (Wh) // {ISO},20.25,19000", "energy_kwh", [20.25, 19]),
        (f"From,End,kWh // {ISO},9", "arrival", [pd.Timestamp("2024-06-13 18:00")]),
        (f"Start,End,kWh,User,Driver // {ISO},9,a,c // {ISO},9,a,d", "user", ["a", "c"]),
        (f"Start,End,kWh,Vehicle remark // {ISO},9,red", "user", ["red", None]),
        (
            "StartTime,StopTime,AdjustedStartTime,kWh // 2024-06-13 17:00,2024-06-14 07:00,2024-06-13 18:00,9",
            "arrival",
            [pd.Timestamp("2024-06-13 17:00"), pd.Timestamp("2024-06-13 18:00")],
        ),
        (
            "Booked,Day,kWh,Start,End // 2024-06-01,2024-06-13,9,18:00,20:00",
            "departure",
            [pd.Timestamp("2024-06-01 20:00"), pd.Timestamp("2024-06-13 20:00")],
        ),
    ],
)
def test_a_doubt_is_a_question_and_each_answer_works(read, text, name, values):
    with pytest.raises(InputError, match="Choose with columns=") as error:
        read(text)
    assert [read(text, columns=columns).iloc[0].get(name) for columns in advice(error)] == values


def test_columns_may_name_pairs_and_the_advice_keeps_them(read):
    text = "a,b,c,d,e,f,Box,Plug,Bus A,Bus B // 2024-06-13T00:00:00,18:00,2024-06-14,07:30,1000.5,1020.75,x,2,3,4"
    columns = {"arrival": ("a", "b"), "departure": ["d", "c"], "energy_kwh": ["e", "f"], "user": ["Box", "Plug"]}
    with pytest.raises(InputError, match="could each be the bus") as error:
        read(text, columns=columns)
    assert read(text, BERLIN, advice(error)[1]).iloc[0].tolist() == [*NIGHT, "x 2", 4]


@pytest.mark.parametrize("half", ["Date", "Time"])
def test_naming_half_of_a_pair_finds_the_other(read, half):
    text = "Start Date,Start Time,End Date,End Time,kWh // 2024-06-13T00:00:00,18:00,2024-06-14T00:00:00,07:30,20.25"
    assert read(text, BERLIN, {"arrival": f"Start {half}", "departure": f"End {half}"}).iloc[0].tolist() == NIGHT


@pytest.mark.parametrize(("heading", "cell"), [("MAXPOWER", 7.4), ("Pmax (W)", 7400), ("max. Leistung [kW]", 7.4)])
def test_the_highest_power_is_read_where_the_log_has_it(read, heading, cell):
    log = read(f"Start,End,kWh,{heading} // {ISO},9,{cell} // {ISO},9,0")
    assert log["power_kw"].tolist() == pytest.approx([7.4, float("nan")], nan_ok=True)
    assert "power_kw" not in read(f"Start,End,kWh,Average power (kW) // {ISO},9,3")
