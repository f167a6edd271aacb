"""However a profile file was saved, it gives the clean result, or a message that names the cause."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_linopf as lo
from tests.helpers import feeder

NAMES = ["Mühle", "school", "farm; east"]
TIMES = pd.date_range("2026-06-02 22:00", periods=6, freq="30min")
KW = np.array([[12.5, 0, 1250.75], [13, 0.25, 1300], [9.125, 1, 980.5], [8, 2.5, 1010], [7.5, 3, 1100], [7, 3.5, 999]])
CLEAN = pd.DataFrame(KW / 1000, TIMES, [0, 1, 2])


@pytest.fixture(scope="module")
def net():
    net = feeder()
    net.load["name"] = NAMES
    return net


@pytest.fixture
def read(net, tmp_path):
    def read(content, column="p_mw", table="load", encoding="utf-8", **options):
        file = tmp_path / "meters.csv"
        file.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return lo.read_profiles(file, net, table, column, **options)[table, column]

    return read


def text(sep=",", decimal=".", dates="%Y-%m-%d %H:%M", names=NAMES, values=KW / 1000, times=TIMES):
    frame = pd.DataFrame(values, times.strftime(dates), names[: np.shape(values)[1]]).rename_axis("time")
    return frame.to_csv(sep=sep, decimal=decimal, lineterminator="\n")


def assert_clean(frame, clean=CLEAN):
    pd.testing.assert_frame_equal(frame, clean, rtol=1e-13, atol=0)


DATES = [
    "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M", "%Y/%m/%d %H:%M", "%d.%m.%Y %H:%M", "%d.%m.%y %H:%M:%S", "%m/%d/%Y %I:%M %p",
    "%d/%m/%Y %H:%M", "%d-%b-%Y %H:%M", "%b %d, %Y %H:%M", "%a %d.%m.%Y %H:%M", "%Y%m%d %H%M", "%Y%m%d%H%M",
    "%y-%m-%d %H:%M",
]  # fmt: skip


@settings(max_examples=120, derandomize=True, deadline=None)
@given(
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", ",,", "|."]),
    dates=st.sampled_from(DATES),
    encoding=st.sampled_from(
        ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "cp850", "mac_roman"]
    ),
    title=st.sampled_from(["", "Meter data, June\n", "Export;01.07.2026\nGrid: Süd\n\n", "# 5 MW feeder\n"]),
    spelling=st.sampled_from([str, str.upper, " {} ".format, NAMES.index]),
    unit=st.sampled_from([("", 1e-3), (" [kW]", 1), (" (W)", 1e3), (" in kW", 1), ("_kw", 1), (" [kWh]", 0.5)]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    end=st.sampled_from(["", "\n\n", "End of report\n"]),
)
@pytest.mark.slow
def test_any_way_of_saving(net, tmp_path_factory, marks, dates, encoding, title, spelling, unit, newline, end):
    content = text(*marks, dates, [f"{spelling(name)}{unit[0]}" for name in NAMES], KW * unit[1])
    file = tmp_path_factory.mktemp("csv") / "Load.P_MW.csv"
    file.write_bytes((title + content + end).replace("\n", newline).encode(encoding))
    assert_clean(lo.read_profiles(file, net)["load", "p_mw"])


def in_two_columns(sep=";"):
    return text(sep, ",", "%d.%m.%Y@%H:%M").replace("time", "Datum@Uhrzeit").replace("@", sep)


def with_second_row(content, row):
    header, rest = content.split("\n", 1)
    return f"{header}\n{row}\n{rest}"


SAME = {
    "date and time apart": in_two_columns(),
    "a row of units": with_second_row(text(values=KW), ",kW,kW,kW"),
    "a row of codes": with_second_row(text(), "code,x,y,z"),
    "unit in the title": "Load profiles in kW\n" + text(values=KW),
    "unit in a note": text(values=KW) + "Alle Werte in Kilowatt\n",
    "units among words": with_second_row(text(values=KW / 2), ",1-1:1.29.0 kWh,kWh/15min,Energy (kWh)"),
    "a row of mean powers": with_second_row(text(values=KW), ",kWh/h,kWh/h,kWel"),
    "energies in words": "Values in kilowatt-hours\n" + text(values=KW / 2),
    "watts in words": "Report in Watt\n" + text(values=KW * 1000),
    "a multiple of a unit": "Werte in 100 kW\n" + text(values=KW / 100),
    "a figure with a unit of its own": "Jahresverbrauch in kWh;120000\nWerte in kW\n" + text(";", ",", values=KW),
    "a figure in the column's unit": "Yearly energy (MWh),120\n" + text(),
    "an initial in the title": "Export Halle (W)\n" + text(),
    "meter numbers below the names": with_second_row(text(), "meter,2,1,0"),
    "end before start": CLEAN.assign(End=TIMES + TIMES.freq, Start=TIMES)[["End", "Start", 0, 1, 2]].to_csv(),
    "o'clock": text(";", ",", "%d.%m.%Y %H.%M Uhr"),
    "Excel's separator line": "sep=;\n" + text(";", ","),
    "empty rows and columns": text(";", ",").replace("\n", ";;\n;;;;;\n"),
    "spaces": text(";", ",", names=[0, 1, 2]).replace(";", " ; "),
    "grouped thousands": "In kW\n" + text(";", ",", values=KW).replace("1250,", "1.250,").replace("1300,0", "1 300"),
    "newest first": text(values=KW[::-1] / 1000, times=TIMES[::-1]),
    "columns in another order": text(values=KW[:, ::-1] / 1000, names=NAMES[::-1]),
    "two files in one": text(values=KW[:3] / 1000, times=TIMES[:3]) + text(values=KW[3:] / 1000, times=TIMES[3:]),
    "row numbers too": CLEAN.rename_axis("time").reset_index().to_csv(),
    "Excel's serial days": CLEAN.set_axis(pd.Index(46175 + (44 + np.arange(6)) / 48, name="Date")).to_csv(),
}  # fmt: skip


@pytest.mark.parametrize("case", SAME)
def test_layout(read, case):
    assert_clean(read(SAME[case]))


def test_unit_as_an_argument(read):
    assert_clean(read(text(values=KW), unit="kW"))
    assert_clean(read(text(values=KW), "q_mvar", unit="kW"))
    assert_clean(read(text(values=KW / 10), "scaling", unit="%"))


def test_names_decide_the_code_page(tmp_path):
    net = feeder()
    net.load["name"] = ["Школа", "Ферма", "Мельница"]
    (tmp_path / "load.p_mw.csv").write_bytes(text(names=net.load.name.tolist()).encode("cp1251"))
    assert_clean(lo.read_profiles(tmp_path, net)["load", "p_mw"])


@pytest.mark.parametrize("index", [True, False])
def test_without_times(read, index):
    plain = CLEAN.reset_index(drop=True)
    assert_clean(read("My loads\n" + plain.to_csv(index=index)), plain)
    assert_clean(read("school\n0,5\n1\n"), pd.DataFrame({1: [0.5, 1.0]}))


def test_first_values_are_not_taken_for_labels(read):
    assert_clean(read("school [kW]\n1,2\n0,5\n"), pd.DataFrame({1: [0.0012, 0.0005]}))
    for content in ("Mühle;school\n1;\n0;2\n", "Mühle;school\nn/a;n/a\n0;2\n", ",Mühle,school\n0,,\n1,0,2\n"):
        with pytest.warns(lo.LinopfWarning, match="missing"):
            assert read(content).loc[1].to_dict() == {0: 0.0, 1: 2.0}


@pytest.mark.parametrize(
    "head",
    ["Date,Time (UTC),0\n", "Date,Time,0\n,UTC,MW\n", "All times in UTC\nDate,Time,0\n", "Zone,UTC\nDate,Time,0\n"],
)
def test_utc_wherever_it_is_stated(read, head):
    assert read(head + "2026-06-13,11:00,1\n2026-06-13,12:00,2\n", tz="Europe/Berlin").index.hour.tolist() == [13, 14]


def test_utc_in_a_cell_of_its_own_below_the_table(read):
    assert read("Time,0\n2026-06-13 11:00,1\nClock,UTC\n", tz="Europe/Berlin").index.hour.tolist() == [13]


def test_utc_is_denied(read):
    assert read("Time (local not UTC),0\n2026-06-13 11:00,1\n", tz="Europe/Berlin").index.hour.tolist() == [11]


@pytest.mark.parametrize("first", [0, 1])
def test_hours_by_number(read, first):
    frame = read("Date,Hour,0\n" + "".join(f"6/13/2026,{hour + first},{hour}\n" for hour in range(24)))
    assert frame.index.hour.tolist() == frame[0].tolist() == list(range(24))


def test_a_file_for_each_meter_and_percent_cells(net, tmp_path):
    book = openpyxl.Workbook()
    for row in (["step", "school [%]"], [0, 0.5]):
        book.active.append(row)
    book.active["B2"].number_format, book.create_sheet("Info")["A1"] = "0%", "Our meters"
    book.save(tmp_path / "school.xlsx")
    (tmp_path / "first.csv").write_text("step,0 [%]\n0,25\n")
    with pytest.warns(lo.LinopfWarning, match="'Info': left out"):
        assert lo.read_profiles(tmp_path, net, "load", "scaling")["load", "scaling"].loc[0].to_dict() == {
            0: 0.25,
            1: 0.5,
        }


def test_totals_and_missing_values_are_named(read):
    with pytest.warns(lo.LinopfWarning, match="row 8, 'Total', is left out"):
        assert_clean(read(text() + "Total,1,2,3\n"))
    with pytest.warns(lo.LinopfWarning, match="is left out"):
        assert_clean(read(text(values=KW) + "Total (kWh),1,2,3\n", unit="kW"))
    with pytest.warns(lo.LinopfWarning, match="1 values are missing, the first in row 3, column 'Mühle'"):
        assert read(text().replace("0.013,", "n/a,")).isna().to_numpy().nonzero() == ([1], [0])


@pytest.mark.parametrize("start", ["2026-03-29", "2026-10-25"])
@pytest.mark.parametrize("step", ["15min", "h"])
def test_clock_change(read, start, step):
    times = pd.date_range(start, periods=20, freq=step, tz="Europe/Berlin")
    clean = pd.DataFrame({0: np.arange(20) / 8}, times)
    local = text(";", ",", "%d.%m.%Y %H:%M", values=clean.to_numpy(), times=times)
    assert_clean(read(local, tz="Europe/Berlin"), clean)
    assert_clean(read(clean.to_csv(), tz="Europe/Berlin"), clean)
    assert_clean(read(clean.to_csv()), clean.tz_convert("UTC"))
    in_utc = clean.tz_convert(None).rename_axis("Time (UTC)").to_csv()
    assert_clean(read(in_utc, tz="Europe/Berlin"), clean)
    with pytest.raises(lo.InvalidInput, match="change of the clocks.*tz='Europe/Berlin'"):
        read(local)
    with pytest.raises(lo.InvalidInput, match="in Europe/Berlin.*standard time all year"):
        read(clean.tz_convert(None).set_axis(pd.date_range(start, periods=20, freq=step)).to_csv(), tz="Europe/Berlin")


REFUSED = {
    "day or month": ("time,0\n02/06/2026 08:00,1\n02/06/2026 09:00,2\n", "ambiguous.*2026-06-02 or 2026-02-06"),
    "days or months": ("time,0\n01/01/2026,1\n01/02/2026,2\n01/03/2026,3\n", "ambiguous.*year first"),
    "thousands or decimals": ("time;0\n00:00;1.250\n01:00;980\n", "'1.250' in row 2, column '0' is ambiguous"),
    "both marks": ("time;0\n00:00;1.25\n01:00;9,8\n", "decimal point, but '9,8' in row 3"),
    "commas twice": ("time,0,1\n00:00,1,5,2,5\n01:00,1,5,2,5\n", "column 4 has values but no header.*semicolons"),
    "a late long row": ("0\n" + "1\n" * 200 + "1;2\n", "row 202 has more cells"),
    "unknown name": (text().replace("school", "skool"), "no element with the name or label 'skool'"),
    "unknown first name": ("mil,school\n0,1\n1,2\n", "label 'mil'"),
    "unknown unit": (text().replace("school", "school [A]"), r"'school \[A\]'"),
    "unit of another column": (text(names=["0 [kvar]", "1 [kvar]", "2 [kvar]"]), "in kvar, which is no unit of p_mw"),
    "unit of some": (text(names=["0 [kW]", "1", "2"]), "state a unit, but not '1', '2'"),
    "two units": ("All in MW\n" + text(names=["0 [kW]", "1", "2"]), "given as MW and as kW"),
    "only a total has a unit": ("Jahresverbrauch in kWh;120000\n" + text(";", ","), "figure in kWh.*pass unit="),
    "only a peak has a unit": ("Peak (kW): 300\n" + text(), "figure in kW,"),
    "a unit after a figure": ("Peak,300,kW\n" + text(), "figure in kW,"),
    "energy without times": ("0 [kWh]\n1\n2\n", "no times from which"),
    "one element twice": (text(names=["school", "SCHOOL", "0"]), "load 1 has two columns"),
    "no header": (text().split("\n", 1)[1], "no header"),
    "no values": ("time,0,1\n", "no rows of values"),
    "empty": ("", "it is empty"),
    "text in a cell": (text().replace("0.013,", "approx. 3,"), "'approx. 3' in row 3, column 'Mühle' is no number"),
    "no date": (text().replace("06-03 00:30", "06-31 00:30"), "row 7 is no date"),
    "a step twice": (text().replace("22:30", "22:00"), "row 3 repeats the step"),
    "a step without a time": (text() + ",1,2,3\n", "row 8 has no time"),
    "gap in a lone column": ("school\n1\n2\n\n3\n", "row 4 is empty"),
    "gap without times": ("0,1\n0.5,2\n,\n3,4\n", "row 3 is empty"),
    "totals set apart": ("0;1\n1;2\n3;4\n\n4;6\n", "row 4 is empty"),
    "decimal commas below a misspelt name": ("skool\n1,2\n0,5\n", "one number with a decimal comma"),
    "thousands in a lone column": ('school\n980\n"1,250"\n', "'1,250' in row 3.* is ambiguous"),
    "thousands beside American dates": ("time;0\n6/13/2026 1:00 PM;1,250\n", "'1,250' in row 2.* is ambiguous"),
    "no year": ("Zeit;0\n13.06. 10:00;1\n13.06. 11:00;2\n", "row 2 cannot be read as a time.*with its year"),
    "no year in two columns": ("Tag;Zeit;0\n13.06.;10:00;1\n20.06.;11:00;2\n", "with its year"),
    "midnight at the end": ("t;0\n13.6.2026 12:00;1\n13.6.2026 18:00;2\n13.6.2026 00:00;3\n", "row 4 follows the end"),
    "currents": (with_second_row(text(), ",A,A,A"), "in A, which is no unit of p_mw"),
    "binary": (b"\x89PNG" + bytes(range(256)), "neither text nor"),
    "old workbook": (b"\xd0\xcf\x11\xe0" + bytes(100), "old .xls"),
    "broken workbook": (b"PK\x03\x04" + bytes(100), "damaged"),
}  # fmt: skip


@pytest.mark.parametrize("case", REFUSED)
def test_refused_with_its_cause(read, case):
    content, message = REFUSED[case]
    with pytest.raises(lo.InvalidInput, match=f"meters.csv.*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unit": "horses"}, "unit must be"),
        ({"unit": "%"}, "no unit of load.p_mw"),
        ({"tz": "Mars/Olympus"}, "tz must be"),
        ({"table": "loads"}, "table must be"),
        ({"column": "bus"}, "column must be"),
        ({"table": None, "column": None}, "pass both"),
    ],
)
def test_bad_argument(read, options, message):
    with pytest.raises(lo.InvalidInput, match=message):
        read(text(), **options)


def test_workbook_and_folder(net, tmp_path):
    book = openpyxl.Workbook()
    book.active.title, book.active["A1"] = "Notes", "From the meters"
    active, reactive = book.create_sheet("Load.p_kW"), book.create_sheet("load q_mvar")
    for row in (["Active power"], [], [None, "Time", *NAMES]):
        active.append(row)
    reactive.append(["Day", "Time", 0, 1, 2])
    for time, row in zip(TIMES.to_pydatetime(), KW, strict=True):
        active.append([None, time + datetime.timedelta(milliseconds=3), *row])
        reactive.append([time.date(), time.time(), row[0] / 1000, str(row[1] / 1000).replace(".", ","), row[2] / 1000])
    book.save(tmp_path / "meters.xlsx")
    (tmp_path / "load_scaling.csv").write_text(text(), encoding="utf-8")
    with pytest.warns(lo.LinopfWarning, match="sheet 'Notes': left out"):
        profiles = lo.read_profiles(tmp_path, net)
    assert set(profiles) == {("load", "p_mw"), ("load", "q_mvar"), ("load", "scaling")}
    for frame in profiles.values():
        assert_clean(frame)
    assert list(lo.read_profiles(tmp_path / "meters.xlsx", net, "load", "q_mvar")) == [("load", "q_mvar")]
    assert lo.run_pf_series(net, profiles).summary()["hours"] == 3.0


def test_too_large_is_refused_at_once(net, tmp_path, monkeypatch):
    monkeypatch.setattr("pp_linopf.io.profile_files.sources.MOST_BYTES", 10**6)
    (tmp_path / "load.p_mw.csv").write_bytes(bytes(2 * 10**6))
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", bytes(2 * 10**6))
    for name in ("load.p_mw.csv", "packed.xlsx"):
        with pytest.raises(lo.InvalidInput, match="too large"):
            lo.read_profiles(tmp_path / name, net)


def test_missing_file(net, tmp_path):
    with pytest.raises(lo.InvalidInput, match="cannot read .*nothing.csv"):
        lo.read_profiles(tmp_path / "nothing.csv", net, "load", "p_mw")
