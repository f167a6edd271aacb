"""An unclear export gets a message that names a keyword, and with that keyword it gives the right profile."""

import ast
import re
import warnings
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

import pp_linopf as lo
from tests.reading.exports import NAMES, assert_same, kilowatts, named_net, tables

NET = named_net()
BERLIN = "Europe/Berlin"
JUNE = kilowatts("2026-06-13")
SPRING, AUTUMN = (kilowatts(day, tz=BERLIN) for day in ("2026-03-28", "2026-10-24"))


@pytest.fixture
def read(tmp_path):
    def read(content, net=NET, key=("load", "p_mw"), name="meters", **options):
        (file := tmp_path / f"{name}.csv").write_bytes(content.encode())
        return lo.read_profiles(file, net, *key, **options)[key]

    return read


def csv(values, layout="wide", stamps="start"):
    return "Values in kW\n" + tables(values, layout, stamps)["meters"].to_csv(index=False, lineterminator="\n")


def with_cell(values, row, cell, column="pump"):
    values = values.astype(object if isinstance(cell, str) else float)
    values.iloc[row, NAMES.index(column)] = cell
    return values


def registers(kw):
    """In kWh, for steps of an hour."""
    readings = pd.concat([0 * kw[:1], kw.cumsum().shift(1, "h")]) + 81_000
    return readings.rename_axis("Time")


def standard_time(kw):
    return kw.tz_convert("+01:00").tz_localize(None)


def two_clocks(kw):
    return kw.tz_convert(None).assign(local_time=kw.index.tz_localize(None)).rename_axis("time").to_csv()


def without_hour(kw):
    """With an empty row for the hour that the clocks skip."""
    return kw.tz_localize(None).asfreq("h")


TWO_KINDS = "Time,Kind,pump [kW]\n" + "".join(
    f"{time},Import,{kw}\n{time},Export,0\n" for time, kw in JUNE.pump.items()
)
TWO_TARIFFS = TWO_KINDS.replace("3:00:00,Import", "3:00:00,Draw at night").replace("Import", "Draw by day")

# The file, the keywords given at first, the keyword whose advice is followed, and the right profile.
ADVICE = {
    "whole days stamped at their ends": (csv(JUNE, "long", "end by the old clock"), {}, "stamps", JUNE),
    "ends in spring": (csv(SPRING[:-5], "wide", "end by the old clock"), {"tz": BERLIN}, "stamps", SPRING[:-5]),
    "a day that ends at 00:00 of its own date": (
        csv(JUNE.set_axis(JUNE.index.normalize() + pd.to_timedelta((JUNE.index.hour + 1) % 24, "h"))),
        {}, "stamps", JUNE,
    ),
    "spring in a long table": (csv(SPRING, "long"), {}, "tz", SPRING),
    "autumn in a long table": (csv(AUTUMN, "long by meter"), {}, "tz", AUTUMN),
    "autumn at rest": (csv(0 * AUTUMN), {}, "tz", 0 * AUTUMN),
    "an empty row for the skipped hour": (csv(without_hour(SPRING)), {}, "tz", SPRING),
    "a day of 23 hours": (csv(SPRING, "numbered days"), {}, "tz", SPRING),
    "a day of 25 hours": (csv(AUTUMN, "numbered days"), {}, "tz", AUTUMN),
    "23 numbered rows": (csv(SPRING, "numbered rows"), {}, "tz", SPRING),
    "a short last day": (csv(SPRING[:47], "numbered days"), {}, "tz", SPRING[:47]),
    "standard time in spring": (csv(standard_time(SPRING)), {"tz": BERLIN}, "tz", SPRING.tz_convert("+01:00")),
    "standard time in autumn": (csv(standard_time(AUTUMN)), {"tz": BERLIN}, "tz", AUTUMN.tz_convert("+01:00")),
    "two clocks": (two_clocks(SPRING), {"tz": BERLIN, "unit": "kW"}, "columns", SPRING),
    "registers": (registers(JUNE).to_csv(), {"unit": "kWh"}, "registers", JUNE),
    "registers from 0": ((registers(AUTUMN) - 81_000).to_csv(), {"unit": "kWh", "tz": BERLIN}, "registers", AUTUMN),
    "registers without a unit": (registers(JUNE).to_csv(), {"registers": True}, "unit", JUNE),
    "an unknown meter": (csv(JUNE.assign(barn=1.5), "long"), {}, "unknown", JUNE),
    "an unknown column": (csv(JUNE.assign(barn=1.5)), {}, "unknown", JUNE),
    "an unknown row": (csv(JUNE.assign(barn=1.5), "transposed"), {}, "unknown", JUNE),
    "a header that names nothing": (csv(JUNE[["bakery"]]).replace("bakery", "Value"), {}, "columns", JUNE[["bakery"]]),
    "days of no meter": (re.sub("Meter,|bakery,", "", csv(JUNE[["bakery"]], "days")), {}, "columns", JUNE[["bakery"]]),
    "import and export": (TWO_KINDS.replace("Export", "Return"), {}, "columns", JUNE[["pump"]]),
    "two tariffs and export": (TWO_TARIFFS, {}, "columns", JUNE[["pump"]]),
    "a long header of two lines": (
        csv(JUNE[["bakery"]].set_axis(["Metered at the point of connection,\nas sent by the operator"], axis=1)),
        {}, "columns", JUNE[["bakery"]],
    ),
    "an unknown unit": (JUNE.pump.rename("P [kWe]").to_csv(), {"columns": {"P [kWe]": 2}}, "unit", JUNE[["pump"]]),
}  # fmt: skip


def message_of(read, content, **options):
    with pytest.raises((lo.InvalidInput, lo.LinopfWarning)) as caught:
        read(content, **options)
    return str(caught.value)


def advice(message, keyword):
    """The first value that the message gives for the keyword."""
    return {keyword: ast.literal_eval(re.search(rf"{keyword}=('[^']*'|\[.*?\](?=[,. ]|$)|{{.*?}}|True)", message)[1])}


@pytest.mark.parametrize("case", ADVICE)
@pytest.mark.quick_every(2)
def test_following_the_advice(read, case):
    content, options, keyword, right = ADVICE[case]
    assert_same(read(content, **options | advice(message_of(read, content, **options), keyword)), right)


@pytest.mark.parametrize("cell", [-9999.0, 99999.9, "n/e"])
@pytest.mark.parametrize("layout", ["wide", "long", "transposed", "days"])
@pytest.mark.quick_every(5)
def test_codes_for_no_value_become_gaps_and_are_filled(read, cell, layout):
    content = csv(with_cell(JUNE, 5, cell), layout)
    options = advice(message_of(read, content), "missing")
    options |= advice(message_of(read, content, **options), "fill")
    with pytest.warns(lo.LinopfWarning, match="1 of 216 values were missing, and are filled"):
        assert_same(read(content, **options), with_cell(JUNE, 5, JUNE.pump.iloc[[4, 6]].mean()))


def test_the_other_answer_silences_each_doubt(read):
    assert_same(read(csv(with_cell(JUNE, 5, 9999.0)), missing=[]), with_cell(JUNE, 5, 9999.0))
    assert_same(read(csv(JUNE.shift(1, "h")), stamps="start"), JUNE.shift(1, "h"))
    assert_same(read(registers(JUNE).to_csv(), unit="kWh", registers=False), registers(JUNE))


@pytest.mark.parametrize("header", ["time (up to date)", "Time [rounded to 15 min]", "Startzeit"])
def test_a_header_that_does_not_speak_of_ends(read, header):
    assert_same(read(JUNE.rename_axis(header).to_csv(), unit="kW"), JUNE)


@pytest.mark.parametrize("header", ["Valid to", "Zeit (bis)", "End time (from meter)", "Endzeit", "Intervallende"])
def test_a_header_that_plainly_says_end(read, header):
    assert_same(read(JUNE.shift(1, "h")[:5].rename_axis(header).to_csv(), unit="kW"), JUNE[:5])


@pytest.mark.parametrize("header", ["West End time", "Zeit (13.06. bis 15.06.)"])
def test_a_header_that_may_mean_ends_shifts_nothing_unasked(read, header):
    content = JUNE.rename_axis(header).to_csv()
    with pytest.warns(lo.LinopfWarning, match="are headed .* Pass stamps='end'"):
        assert_same(read(content, unit="kW"), JUNE)
    assert_same(read(content, unit="kW", stamps="start"), JUNE)
    assert_same(read(content, unit="kW", stamps="end"), JUNE.shift(-1, "h"))


def test_hours_or_labels(read):
    net, values = lo.networks.case33bw(), np.random.default_rng(0).uniform(1, 2, (3, 24)).round(4)
    content = pd.DataFrame(values, pd.date_range("2026-06-13", periods=3), range(1, 25)).to_csv()
    assert "layout='days' for the one, or layout='wide'" in message_of(read, content, net=net)
    np.testing.assert_allclose(read(content, net, layout="wide"), values)
    options = {"layout": "days"} | advice(message_of(read, content, net=net, layout="days"), "columns")
    found = read(content, net, **options)
    assert found.index.equals(JUNE.index) and found[0].tolist() == values.ravel().tolist()


def test_hours_of_the_clock_with_a_hole_and_a_twin(read):
    head = "Day,Hour 1,Hour 2,Hour 3A,Hour 3B," + ",".join(f"Hour {hour}" for hour in range(4, 25)) + ",Mean\n"
    for day, kw, empty in (("2026-03-29", SPRING, [2, 2]), ("2026-10-25", AUTUMN, []), ("2026-10-26", AUTUMN, [3])):
        cells = np.insert(kw.loc[day, "pump"].to_numpy(object), empty, "")
        found = read(f"{head}{day},{','.join(map(str, cells))},1.5\n", name="pump", unit="kW", tz=BERLIN)
        assert_same(found, kw.loc[day, ["pump"]])


@pytest.mark.parametrize("ends", [SPRING.tz_localize(None).shift(1, "h"), SPRING.shift(1, "h")], ids=["02:00", "03:00"])
def test_ends_with_an_empty_row_for_the_skipped_hour(read, ends):
    assert_same(read(csv(without_hour(ends)), tz=BERLIN, stamps="end"), SPRING)


def test_hours_as_ranges(read):
    rows = "".join(f"{time:%d.%m.%Y};{time:%H} - {(time.hour + 1) % 24:02};{kw}\n" for time, kw in AUTUMN.pump.items())
    assert_same(read("Date;Hours;pump [kW]\n" + rows, tz=BERLIN), AUTUMN[["pump"]])


def test_an_end_that_is_not_the_next_start(read):
    content = JUNE.rename_axis("From").assign(To=JUNE.index + pd.Timedelta("15min")).to_csv()
    assert_same(read(content, unit="kW", **advice(message_of(read, content), "columns")), JUNE)


def test_a_longer_step_is_no_gap_to_fill(read):
    kwh = kilowatts("2026-06-01", 12).rename_axis("From")
    rows = kwh.assign(To=kwh.index + pd.Timedelta("1h")).drop(kwh.index[251])
    with pytest.warns(lo.LinopfWarning, match="3 of 864 values"):
        read(rows.to_csv(), unit="kWh", fill="interpolate")
    rows.loc[kwh.index[250], "To"] = kwh.index[252]
    assert "row 252 is longer than those around it" in message_of(read, rows.to_csv(), unit="kWh", fill="interpolate")


def test_a_currency_that_is_not_the_euro(read):
    content, key = "Time,Price (p/kWh)\n2026-06-13 12:00,14.5\n2026-06-13 13:00,9\n", ("ext_grid", "import_eur_per_mw")
    assert "'ct/kWh' for its cents or pence" in message_of(read, content, key=key)
    assert read(content, key=key, unit="ct/kWh")[0].tolist() == pytest.approx([145, 90])


@pytest.mark.parametrize(("fill", "row"), [("previous_week", 200), ("previous_week", 20), (2.5, 200)])
def test_missing_rows_are_filled_in_power(read, fill, row):
    kw = kilowatts("2026-06-01", 10)
    content = kw.drop(kw.index[row : row + 2]).to_csv()
    assert "2 steps have no row" in message_of(read, content, unit="kWh")
    other_week = row - 168 if row >= 168 else row + 168
    kw.iloc[row : row + 2] = kw.iloc[other_week : other_week + 2].to_numpy() if fill == "previous_week" else fill
    with pytest.warns(lo.LinopfWarning, match="6 of 720 values were missing"):
        assert_same(read(content, unit="kWh", fill=fill), kw)


def test_the_previous_week_keeps_the_time_on_the_clock(read):
    kw = kilowatts("2026-03-23", 9, tz=BERLIN)
    with pytest.warns(lo.LinopfWarning, match="1 of"):
        found = read(csv(with_cell(kw, 190, np.nan)), tz=BERLIN, fill="previous_week")
    assert kw.index[190].hour == kw.index[23].hour and found.iat[190, 2] == pytest.approx(kw.iat[23, 2] / 1000)


def test_what_cannot_be_filled_is_named(read):
    with pytest.warns(lo.LinopfWarning, match="1 values stay NaN.*'interpolate' or a number"):
        read(csv(with_cell(JUNE, 5, np.nan)), fill="previous_week")


def test_the_repeated_hour_is_there_only_once(read):
    content = csv(AUTUMN.drop(AUTUMN.index[27]))
    options = advice(message_of(read, content, tz=BERLIN), "fill")
    right = AUTUMN.copy()
    right.iloc[27] = AUTUMN.iloc[[26, 28]].mean()
    with pytest.warns(lo.LinopfWarning, match="3 of 219 values"):
        assert_same(read(content, tz=BERLIN, **options), right)


@pytest.mark.parametrize(("change", "gaps"), [("reset", [29]), ("false 0", [29, 30]), ("other meter", [29])])
def test_a_reset_leaves_a_gap_and_no_spike(read, change, gaps):
    readings = registers(JUNE)
    if change == "false 0":
        readings.iloc[30, 2] = 0.0
    else:
        readings.iloc[30:, 2] += 900_000 if change == "other meter" else -readings.iat[30, 2]
    assert "registers=True" in message_of(read, readings[["pump"]].to_csv(), unit="kWh")
    with pytest.warns(lo.LinopfWarning) as caught:
        assert_same(read(readings.to_csv(), unit="kWh", registers=True), with_cell(JUNE, gaps, np.nan))
    assert "'pump' is reset or replaced near 2026-06-14 06:00" in str(caught[0].message)


def test_a_gap_in_readings_keeps_its_energy(read):
    content = registers(JUNE).drop(JUNE.index[10:12]).to_csv()
    right = JUNE.copy()
    right.iloc[9:12] = [JUNE.iloc[9:12].mean()] * 3
    with pytest.warns(lo.LinopfWarning, match="9 values are filled"):
        assert_same(read(content, unit="kWh", registers=True, fill="interpolate"), right)


def test_readings_at_the_ends_of_steps(read):
    assert_same(read(registers(JUNE).rename_axis("End").to_csv(), unit="kWh", registers=True), JUNE)


def test_a_meter_that_changes_its_step(read):
    hours, quarters = kilowatts("2026-06-13", 2), kilowatts("2026-06-15", 2, "15min")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = read(pd.concat([hours, quarters / 4]).to_csv(), unit="kWh", fill="interpolate")
    assert_same(found, pd.concat([hours.reindex(kilowatts("2026-06-13", 2, "15min").index, method="ffill"), quarters]))


def test_an_hourly_meter_among_quarter_hours_is_not_filled(read):
    kw = kilowatts("2026-06-13", 1, "15min")
    content = csv(kw.assign(pump=kw.pump[::4]), "long")
    assert "'pump' has a value only at one of every 4 steps" in message_of(read, content, fill=0)


def test_rows_that_repeat_exactly_count_once(read):
    content = csv(JUNE, "long")
    with pytest.warns(lo.LinopfWarning, match="1 rows repeat an earlier one exactly"):
        assert_same(read(content + content.splitlines()[-1] + "\n"), JUNE)


def test_an_unknown_file_and_a_late_meter_in_a_folder(tmp_path):
    for name, values in (("pump", JUNE.pump), ("bakery", JUNE.bakery[2:]), ("barn", JUNE.pump)):
        values.rename("kW").to_csv(tmp_path / f"{name}.csv")

    def read(_, **options):
        return lo.read_profiles(tmp_path, NET, "load", "p_mw", **options)["load", "p_mw"]

    options = advice(message_of(read, None), "unknown")
    assert "Pass fill=" in message_of(read, None, **options)
    with pytest.warns(lo.LinopfWarning, match="2 of 144 values"):
        assert_same(read(None, fill=0, **options), with_cell(JUNE, [0, 1], 0.0, "bakery")[["bakery", "pump"]])


def test_summer_time_in_a_planning_year(read):
    kw = kilowatts("2050-03-26", tz=ZoneInfo(BERLIN))
    assert len(kw) == 71
    assert_same(read(csv(kw, "long"), tz=BERLIN), kw)


def test_the_index_equals_one_made_with_pandas(read):
    assert read(csv(SPRING), tz=BERLIN).index.equals(SPRING.index)


def test_damage(read):
    content = csv(kilowatts("2026-06-01", 20))
    assert "line 482 has NUL bytes" in message_of(read, content[:-4] + "\0\0" + content[-2:])
    assert "seems cut off in its last value" in message_of(read, content[:-3])
    with pytest.warns(lo.LinopfWarning, match="cut off in its last row, .* which is left out"):
        assert_same(read(content[:-12]), kilowatts("2026-06-01", 20)[:-1])
    assert_same(read(content[:-1]), kilowatts("2026-06-01", 20))


def test_a_quote_that_is_left_open_is_named(read):
    content = 'time,pump\n2026-06-13 12:00,"1\n2026-06-13 13:00,2"\n2026-06-13 14:00,3\n'
    assert "Is a quote left open?" in message_of(read, content)


LONG = "x" * 50_000


@pytest.mark.parametrize(
    "content",
    [
        "{" * 90_000,
        f"time,{LONG}\n2026-06-13 12:00,1\n",
        f"time,pump\n2026-06-13 12:00 {LONG},1\n",
        f"time,pump\n2026-06-13 12:00,{LONG}\n",
        'time,pump\n2026-06-13 12:00,"1\n' + "2026-06-13 13:00,2\n" * 2000 + '"\n',
        f"Peak (kW) {LONG},5\ntime,pump\n2026-06-13 12:00,1\n",
        "time," + ",".join(f"m{n}x" for n in range(2000)) + "\n2026-06-13 12:00" + ",1.5" * 2000 + "\n",
    ],
    ids=["one line", "header", "time", "value", "open quote", "title", "many headers"],
)
@pytest.mark.quick_every(3)
def test_no_message_quotes_more_than_a_line(read, content, tmp_path):
    message = message_of(read, content).replace(str(tmp_path), "")
    assert len(message) < 500 and "\\n" not in message and "\n" not in message


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layout": "tall"}, "layout must be one of"),
        ({"layout": "days"}, "layout='days' needs a date in each row"),
        ({"layout": "long"}, "layout='long' needs"),
        ({"stamps": "middle"}, "stamps must be one of"),
        ({"registers": "no"}, "registers must be True or False"),
        ({"fill": "zero"}, "fill, unless it is a number, must be one of"),
        ({"fill": True}, "fill must be a finite number"),
        ({"missing": [None]}, "missing takes text or numbers"),
        ({"unknown": "warn"}, "unknown must be one of"),
        ({"columns": []}, "columns is empty"),
        ({"columns": ["pump", "barn"]}, "has no header, meter or file 'barn'"),
        ({"columns": {"pump": "barn"}}, "no load 'barn' by name"),
        ({"columns": {"pump": 0, "bakery": 0}}, "load 0 has two columns"),
    ],
)
def test_bad_keyword(read, options, message):
    with pytest.raises(lo.InvalidInput, match=message):
        read(csv(JUNE), **options)
