"""Each layout, stamp and zone gives back the profile that was written. All data is made up."""

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_linopf as lo
from tests.reading.exports import LAYOUTS, STAMPS, assert_same, kilowatts, named_net, tables, write

NET = named_net()
DAYS_BEFORE_CHANGES = {
    None: ["2026-06-13"],
    "UTC": ["2026-03-28"],
    "Europe/Berlin": ["2026-03-28", "2026-10-24", "2026-12-30"],
    "Europe/London": ["2026-03-28", "2026-10-24"],
    "America/New_York": ["2026-03-07", "2026-10-31"],
    "Australia/Sydney": ["2026-04-04", "2026-10-03"],
    "Asia/Kolkata": ["2026-03-28"],
}
HORIZONS = [(zone, day) for zone, days in DAYS_BEFORE_CHANGES.items() for day in days]


def read(path, **options):
    return lo.read_profiles(path, NET, "load", "p_mw", **options)["load", "p_mw"]


def round_trip(folder, layout, stamps, horizon, step, unit, dates="%Y-%m-%d %H:%M", marks=",.", seed=0, order=1):
    zone, day = horizon
    kw = kilowatts(day, 3, step, zone, seed)
    values = kw * {"kW": 1.0, "W": 1000.0, "kWh": pd.Timedelta(kw.index.freq) / pd.Timedelta("1h")}[unit]
    is_end = stamps.startswith("end") and "days" not in layout and layout != "numbered rows"
    path = write(folder, values, layout, stamps, dates, marks, order)
    assert_same(read(path, unit=unit, tz=zone, stamps="end" if is_end else None), kw)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    layout=st.sampled_from(LAYOUTS),
    stamps=st.sampled_from(STAMPS),
    horizon=st.sampled_from(HORIZONS),
    step=st.sampled_from(["15min", "30min", "h"]),
    unit=st.sampled_from(["kW", "W", "kWh"]),
    dates=st.sampled_from(["%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M:%S", "%m/%d/%Y %H:%M", "%d-%b-%Y %H:%M"]),
    marks=st.sampled_from([",.", ";,", "\t."]),
    seed=st.integers(0, 1000),
)
@pytest.mark.slow
def test_what_is_written_is_read_back(tmp_path_factory, layout, stamps, horizon, step, unit, dates, marks, seed):
    newest_first = -1 if seed % 3 == 1 else 1
    round_trip(tmp_path_factory.mktemp("export"), layout, stamps, horizon, step, unit, dates, marks, seed, newest_first)


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_stamp_in_every_zone(tmp_path, layout):
    for stamps in STAMPS[:1] if "days" in layout or "rows" in layout else STAMPS:
        for number, horizon in enumerate(HORIZONS):
            round_trip(tmp_path, layout, stamps, horizon, ("h", "30min")[(number + STAMPS.index(stamps)) % 2], "kWh")


@pytest.mark.parametrize("layout", ["long", "transposed", "days", "numbered days"])
def test_in_a_workbook(tmp_path, layout):
    kw, book = kilowatts("2026-06-13"), openpyxl.Workbook()
    table = tables(kw, layout)["meters"]
    for row in (["Values in kW"], table.columns.tolist(), *table.to_numpy().tolist()):
        book.active.append(row)
    book.save(tmp_path / "meters.xlsx")
    assert_same(read(tmp_path / "meters.xlsx"), kw)


KW = kilowatts("2026-06-13", 2, "30min")[["bakery"]]
HALF_HOUR = pd.Timedelta("30min")


def lines(head, row, kw=KW, order=1):
    """`row` is a format with the step's `start`, `end`, `last` minute, and value in `kw`, `kwh` and `w`."""
    rows = [
        row.format(
            start=start, end=start + HALF_HOUR, last=start + pd.Timedelta("29min"), kw=value, kwh=value / 2,
            w=value * 1000, comma=str(value / 2).replace(".", ","), unix=start.value // 10**6,
            tariff="Dag" if 7 <= start.hour < 22 else "Nacht", n=2 * start.hour + start.minute // 30 + 1,
        )
        for start, value in kw["bakery"].items()
    ]  # fmt: skip
    return "\n".join([head, *rows[::order]]) + "\n"


def days(head, row):
    cells = [",".join(map(str, own["bakery"] / 2)) for _, own in KW.groupby(KW.index.date)]
    return "\n".join([head, *(row.format(day=13 + day, cells=own) for day, own in enumerate(cells))]) + "\n"


ENDS = ",".join(f"{time.hour}:{time:%M}" for time in KW.index[1:49])
EXPORTS = {
    "start and end apart from the date": (
        lines("Datum;von;bis;AT0012 - Verbrauch [kWh];;", "{start:%d.%m.%Y;%H:%M:%S};{end:%H:%M:%S};{comma};;"),
        {},
    ),
    "value first, and a cost": (
        lines("Consumption (kwh), Estimated Cost Inc. Tax (p), Start, End", "{kwh}, 3.25, {start}, {end}"),
        {},
    ),
    "import and export, newest first, stamped at the end": (
        lines(
            "MPRN,Meter Serial Number,Read Value,Read Type,Read Date and End Time",
            "10000000001,000000000024000001,{kw},Active Import Interval (kW),{end:%d-%m-%Y %H:%M}\n"
            "10000000001,000000000024000001,0.000,Active Export Interval (kW),{end:%d-%m-%Y %H:%M}",
            order=-1,
        ),
        {"columns": ["Active Import Interval (kW)"]},
    ),
    "day and night tariff": (
        lines(
            "Van (datum);Van (tijdstip);Tot (datum);Tot (tijdstip);EAN-code;Meter;Register;Volume;Eenheid;Omschrijving",
            '{start:%d-%m-%Y;%H:%M:%S};{end:%d-%m-%Y;%H:%M:%S};="5414000001";1SAG1;Afname {tariff};{comma};kWh;\n'
            '{start:%d-%m-%Y;%H:%M:%S};{end:%d-%m-%Y;%H:%M:%S};="5414000001";1SAG1;Injectie {tariff};0,000;kWh;',
        ),
        {"columns": ["Afname Dag", "Afname Nacht"]},
    ),
    "a table of facts above the table": (
        lines(
            "Identifiant PRM;Type;Date de debut;Date de fin;Grandeur;Unite;Pas en minutes\n"
            "01234567890123;Courbe de charge;13/06/2026;15/06/2026;Energie active;W;2\nHorodate;Valeur",
            "{end:%Y-%m-%dT%H:%M:%S};{w:.1f}",
        ),
        {"stamps": "end"},
    ),
    "the dates of the export in each row": (
        lines(
            "Identifiant PRM;Date de debut;Date de fin;Grandeur;Unite;Horodate;Valeur;Nature;Pas",
            "30000000000001;2026-06-13;2026-06-15;PA;W;{start};{w};B;PT30M",
        ),
        {},
    ),
    "an address, a column of units, and ends at the last minute": (
        lines(
            'Name,A CUSTOMER\nAddress,"1 Road, Town"\nAccount Number,1234567\n\n'
            "TYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST,NOTES",
            "Electric usage,{start:%m/%d/%Y,%H:%M},{last:%H:%M},{kwh},kWh,$0.08,",
        ),
        {},
    ),
    "padded values, and an event between two steps": (
        lines("LCLid,stdorToU,DateTime,KWH/hh (per half hour) ", "MAC000001,Std,{start}.0000000, {kwh} ")
        + "MAC000001,Std,2026-06-13 15:13:37.0000000,Null\n",
        {},
    ),
    "numbered half hours": (
        lines("CUPS;Fecha;Periodo;AE_kWh;REAL/ESTIMADO", "ES0001AB;{start:%d/%m/%Y};{n};{comma};R"),
        {},
    ),
    "year, month and day apart": (
        lines("Year,Month,Day,Hour,Minute,Power (kW)", "{start:%Y,%m,%d},{start.hour},{start.minute},{kw}"),
        {},
    ),
    "kinds of reading by their OBIS code": (
        lines("Zeit;OBIS;Wert;Einheit", "{start};1.8.0;{comma};kWh\n{start};2.8.0;0;kWh"),
        {"columns": ["1.8.0"]},
    ),
    "start and end under one header": (lines("Date,Time,,kW", "{start:%Y-%m-%d,%H:%M},{end:%H:%M},{kw}"), {}),
    "active and reactive energy": (lines("Time,Meter,kWh,kvarh", "{start},bakery,{kwh},0.25"), {}),
    "flags of 0 and 1": (lines("Time,Status,Value [kW],Ersatzwert", "{start},1,{kw},0"), {}),
    "a day in each row, with kinds of reading": (
        days(
            f"Half-hour data in kWh\nCustomer,Generator Capacity,Postcode,Consumption Category,date,{ENDS},Row Quality",
            "0,3.78,2076,GC,{day}/06/2026,{cells},\n0,3.78,2076,GG,{day}/06/2026" + ",0" * 48 + ",",
        ),
        {"columns": ["GC"]},
    ),
    "a day in each row, numbered from 0": (
        days("day," + ",".join(f"hh_{n}" for n in range(48)) + ",Total", "2026-06-{day},{cells},99"),
        {"unit": "kWh", "layout": "days"},
    ),
}  # fmt: skip


@pytest.mark.parametrize("case", EXPORTS)
@pytest.mark.filterwarnings("ignore:.*'Total' is left out")
@pytest.mark.quick_every(3)
def test_export_named_after_its_meter(tmp_path, case):
    content, options = EXPORTS[case]
    (tmp_path / "bakery.csv").write_text(content, encoding="utf-8")
    assert_same(read(tmp_path / "bakery.csv", **options), KW)


def test_meter_numbers_keep_all_their_digits(tmp_path):
    rows = "{start},541400000000000001,{kw}\n{start},541400000000000002,7.5\n{start},007,{kw}"
    (file := tmp_path / "all.csv").write_text(lines("Time,Anlage,kW", rows))
    found = read(file, columns={541400000000000001: "pump", "007": [0, "mühle"]})
    assert_same(found, pd.DataFrame(dict.fromkeys(["bakery", "Mühle", "pump"], KW["bakery"])))


def test_meter_in_the_title(tmp_path):
    (file := tmp_path / "export.csv").write_text(lines("Meter;bakery\nDate;Time;kWh", "{start:%d.%m.%Y;%H:%M};{comma}"))
    assert_same(read(file), KW)


def test_steps_without_times(tmp_path):
    expected = pd.DataFrame({0: [1.0, 2.0, 3.0], 2: [4.0, 5.0, 6.0]})
    for content in (
        "meter,0,1,2\nbakery,1,2,3\npump,4,5,6\n",
        "step,meter,value\n0,bakery,1\n0,pump,4\n1,bakery,2\n1,pump,5\n2,bakery,3\n2,pump,6\n",
    ):
        (tmp_path / "meters.csv").write_text(content)
        pd.testing.assert_frame_equal(read(tmp_path / "meters.csv"), expected)


def test_shapes_of_a_day_that_ends_at_24(tmp_path):
    for name, scale in (("shape_1", 1), ("shape_2", 2)):
        (tmp_path / f"{name}.csv").write_text(
            "time,mult\n" + "".join(f"{h:02}:00:00,{scale * (h % 5)}\n" for h in range(1, 25))
        )
    found = read(tmp_path, columns={"shape_1": "bakery", "shape_2": "pump"})
    assert found.index.equals(pd.to_timedelta(range(24), "h"))
    assert found[2].tolist() == [2 * (hour % 5) for hour in range(1, 25)]


def test_a_file_for_each_month(tmp_path):
    kw = kilowatts("2026-03-28", 6, tz="Europe/Berlin")
    for month, part in kw.groupby(kw.index.month):
        part.to_csv(tmp_path / f"2026-{month}.csv")
    assert_same(read(tmp_path, unit="kW", tz="Europe/Berlin"), kw)


def test_home_folder(tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    KW.to_csv(tmp_path / "meters.csv")
    assert_same(read("~/meters.csv", unit="kW"), KW)


PRICES = {
    "intervals and a currency": (
        '"MTU (UTC)","Day-ahead Price [EUR/MWh]","Currency","BZN|XX"',
        '"{start:%d.%m.%Y %H:%M} - {end:%d.%m.%Y %H:%M}","{kw}","EUR"',
        {},
    ),
    "areas and zones in brackets": (
        '"MTU (CET/CEST)","Area","Sequence","Day-ahead Price (EUR/MWh)","Intraday Period","Intraday Price (EUR/MWh)"',
        '"{start:%d/%m/%Y %H:%M:%S} - {end:%d/%m/%Y %H:%M:%S} (CET/CEST)","BZN|XX","Without Sequence","{kw}","",""',
        {"tz": "UTC"},
    ),
    "several markets": (
        "Datum von;Datum bis;Nord [€/MWh] Originalauflösungen;Süd [€/MWh] Originalauflösungen",
        "{start:%d.%m.%Y %H:%M};{end:%d.%m.%Y %H:%M};-;{kw}",
        {"tz": "UTC", "columns": ["Süd [€/MWh] Originalauflösungen"]},
    ),
    "milliseconds and a column of units": ("start_timestamp,marketprice,unit", "{unix},{kw},Eur/MWh", {}),
    "UTC beside local time": (
        "utc_timestamp,cet_cest_timestamp,price_eur_per_mwh",
        "{start:%Y-%m-%dT%H:%M:%SZ},{end:%Y-%m-%dT%H:%M:%S}+0030,{kw}",
        {},
    ),
    "areas and currencies": (
        "HourUTC,HourLocal,Area,PriceDKK,PriceEUR",
        "{start},{end},West,700.5,{kw}\n{start},{end},East,600.5,1.5",
        {"columns": ["West"]},
    ),
    "a column for the zone": ("Datum;Zeitzone;von;bis;EUR/MWh", "{start:%d.%m.%Y;UTC;%H:%M};{end:%H:%M};{kw}", {}),
}  # fmt: skip


@pytest.mark.parametrize("case", PRICES)
def test_one_price_goes_to_every_ext_grid(tmp_path, case):
    head, row, options = PRICES[case]
    net = named_net()
    pp.create_ext_grid(net, 2)
    (tmp_path / "prices.csv").write_text(lines(head, row), encoding="utf-8")
    (found,) = lo.read_profiles(tmp_path / "prices.csv", net, "ext_grid", "import_eur_per_mw", **options).values()
    assert found.index.equals(KW.index.tz_localize("UTC"))
    np.testing.assert_allclose(found, KW[["bakery", "bakery"]])
