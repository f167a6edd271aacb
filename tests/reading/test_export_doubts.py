"""Exports whose headers or names say little: the data decide, or the message leads to the right profile."""

import ast
import re

import numpy as np
import pandas as pd
import pytest

import pp_linopf as lo
from tests.reading.exports import assert_same, kilowatts, named_net

NET = named_net()
BERLIN = "Europe/Berlin"
PRICE = ("ext_grid", "import_eur_per_mw")
HOURS, QUARTERS = (kilowatts("2026-06-13", 2, step)[["pump"]] for step in ("h", "15min"))


def read(path, key=("load", "p_mw"), net=NET, **options):
    return lo.read_profiles(path, net, *key, **options)[key]


def message_of(path, **options):
    with pytest.raises((lo.InvalidInput, lo.LinopfWarning)) as caught:
        read(path, **options)
    return str(caught.value)


def choices(message):
    return [ast.literal_eval(found) for found in re.findall(r"columns=(\[.*?\](?=[,. ]|$)|{.*?})", message)]


@pytest.fixture
def write(tmp_path):
    def write(content, name="pump.csv"):
        (file := tmp_path / name).parent.mkdir(exist_ok=True)
        file.write_text(content if isinstance(content, str) else content.to_csv(), encoding="utf-8")
        return file

    return write


def with_ends(kw, start, end):
    starts, ends = (times.tz_localize(None) for times in (kw.index, kw.index + kw.index.freq))
    return pd.DataFrame({start: starts, end: ends, "kW": kw.pump.to_numpy()})


@pytest.mark.parametrize("first_day", ["2026-03-29", "2026-10-25"])
@pytest.mark.parametrize("order", [["Od", "Do", "kW"], ["kW", "Do", "Od"]])
def test_times_one_step_later_are_the_ends(write, first_day, order):
    kw = kilowatts(first_day, 1, "15min", BERLIN)[["pump"]]
    file = write(with_ends(kw, "Od", "Do")[order].to_csv(index=False))
    for columns in (None, ["Od"], ["Do"]):
        assert_same(read(file, tz=BERLIN, columns=columns), kw)


def test_times_an_hour_apart_could_be_two_zones(write):
    file = write(with_ends(HOURS, "Fra", "Til").to_csv(index=False))
    as_ends, as_zone = choices(message_of(file))
    assert_same(read(file, columns=as_ends), HOURS)
    assert_same(read(file, columns=as_zone, stamps="start"), HOURS.shift(1, "h"))
    assert "stamps='end'" in message_of(file, columns=as_zone)
    assert_same(read(write(with_ends(HOURS, "Start", "Slut").to_csv(index=False))), HOURS)


def test_a_title_with_a_header_and_dates_of_its_own(write):
    title = "Punkt;Art;Nummer;Export ab;Export bis\nAT01;Bezug;;13.06.2026;14.06.2026\n"
    ends = QUARTERS.index.shift(1)
    rows = "".join(
        f"{start:%d.%m.%Y;%H:%M};{end:%d.%m.%Y;%H:%M};{kw}\n"
        for (start, kw), end in zip(QUARTERS.pump.items(), ends, strict=True)
    )
    file = write(f"{title}Startdatum;Startuhrzeit;Enddatum;Enduhrzeit;Last (in kW)\n{rows}")
    assert_same(read(file), QUARTERS)
    assert_same(read(file, columns=["Enduhrzeit"]), QUARTERS)


def test_two_tables_side_by_side_are_no_starts_and_ends(write):
    rows = "".join(f"{time},1.5,{time + QUARTERS.index.freq},2.5\n" for time in QUARTERS.index)
    message = message_of(write("Zeit,bakery [kW],Zeit,pump [kW]\n" + rows))
    assert "two tables side by side" in message and not choices(message)


def test_two_clocks_under_one_header(write):
    rows = "".join(f"{time},{time + pd.Timedelta('2h')},1.5\n" for time in HOURS.index)
    message = message_of(write("Zeit,Zeit,kW\n" + rows))
    assert "same header: delete" in message and not choices(message)


@pytest.mark.parametrize(
    ("header", "per_kw"),
    [
        ("UsagekWh", 0.25), ("TOTALKWH", 0.25), ("kWhDelivered", 0.25), ("meanPowerKw", 1), ("PVkW", 1), ("L1kW", 1),
        ("ImportWh", 250), ("VerbruikWh", 250), ("RealPowerW", 1000), ("NetMWh", 0.00025),
        ("BHKW", 0.001), ("BlockA", 0.001), ("HouseW", 0.001),  # These state no unit, and so are in MW.
    ],
)  # fmt: skip
def test_a_unit_in_a_header_without_spaces(write, header, per_kw):
    assert_same(read(write((per_kw * QUARTERS.pump).rename(header))), QUARTERS)


@pytest.mark.parametrize(("header", "factor"), [("SpotEURperKWh", 1000), ("priceCtKWh", 10), ("PriceEURMWh", 1)])
def test_a_price_unit_in_a_header_without_spaces(write, header, factor):
    np.testing.assert_allclose(read(write(HOURS.pump.rename(header), "prices.csv"), PRICE)[0], factor * HOURS.pump)


@pytest.mark.parametrize("header", ["Price c/kWh", "Pris (öre/kWh)", "Cena [gr/kWh]", "PriceOrePerKWh"])
def test_any_currency_gets_the_advice(write, header):
    file = write(HOURS.pump.rename(header), "prices.csv")
    assert "'ct/kWh' for its cents" in message_of(file, key=PRICE)
    np.testing.assert_allclose(read(file, PRICE, unit="ct/kWh")[0], 10 * HOURS.pump)


@pytest.mark.parametrize("number", ["5512347", "'55123470011"])
def test_a_constant_identifier_is_no_series(write, number):
    table = pd.DataFrame({"Vertrag": number, "Bezug": HOURS.pump, "Einheit": "kW"})
    assert_same(read(write(table)), HOURS)


def test_every_column_that_may_be_meant_is_offered(write):
    file = write(pd.DataFrame({"Demand": 40 * HOURS.pump, "Contract": 5512347, "Spot": HOURS.pump}), "market.csv")
    offered = choices(message_of(file, key=PRICE))
    assert offered == [["Demand"], ["Spot"]]
    np.testing.assert_allclose(read(file, PRICE, columns=offered[1])[0], HOURS.pump)


def test_a_name_that_matches_nothing_gets_the_headers(write):
    assert "It has 'Bezug', 'Lieferung'" in message_of(
        write(HOURS.assign(b=0.5).set_axis(["Bezug", "Lieferung"], axis=1)), columns=["Import"]
    )


def write_days(write, pattern, kw):
    for name in kw:
        for day, values in kw[name].groupby(kw.index.date):
            file = write(values.rename("kW"), pattern.format(name=name, day=day))
    return file


@pytest.mark.parametrize(
    "pattern", ["{name}/{day}.csv", "{name}/part{day:%d}.csv", "{name}_{day}.csv", "{day:%d.%m.%Y} {name}.csv"]
)
@pytest.mark.quick_every(3)
def test_files_for_each_meter_and_period(write, tmp_path, pattern):
    kw = kilowatts("2026-06-13", 2)[["bakery", "pump"]]
    folder = write_days(write, pattern, kw).parent
    assert_same(read(tmp_path), kw)
    assert_same(read(tmp_path, columns=["pump"]), kw[["pump"]])
    assert_same(read(folder), kw if folder == tmp_path else kw[["pump"]])


@pytest.mark.parametrize(("pattern", "one"), [("well/{day}.csv", "2026-06-13"), ("well_{day}.csv", "well_2026-06-13")])
def test_the_advice_for_an_unknown_meter_takes_all_its_files(write, pattern, one):
    folder = write_days(write, pattern, HOURS).parent
    assert choices(message_of(folder)) == [{"well": 0}]
    assert_same(read(folder, columns={"well": "pump"}), HOURS)
    with pytest.warns(lo.LinopfWarning, match="2026-06-14.csv: left out.*'well'"):
        assert_same(read(folder, columns={one: "pump"}), HOURS[:24])


@pytest.mark.parametrize("name", ["1/values.csv", "2026-1.csv"])
def test_the_number_of_a_month_is_no_label(write, tmp_path, name):
    write(HOURS.pump.rename("kW"), name)
    assert "has no element" in message_of(tmp_path)


def test_a_sheet_of_notes_can_be_left_out(tmp_path):
    with pd.ExcelWriter(file := tmp_path / "meters.xlsx") as book:
        HOURS.pump.rename("kW").to_excel(book, sheet_name="pump")
        pd.DataFrame({"About": ["made up"]}).to_excel(book, sheet_name="Notes")
    assert_same(read(file, columns=choices(message_of(file))[0]), HOURS)


def test_a_long_table_of_one_unknown_meter(write):
    file = write(pd.DataFrame({"Meter": "well", "Value [kW]": HOURS.pump}), "export.csv")
    assert choices(message_of(file)) == [{"well": 0}]
    assert_same(read(file, columns={"well": "pump"}), HOURS)


def readings(start):
    return pd.concat([0 * HOURS[:1], HOURS.cumsum().shift(1, "h")]) + start


@pytest.mark.parametrize(("zeros", "gaps"), [((10, 40), (9, 40)), ((0, 5), (0, 5)), ((44, 49), (43, 48))])
def test_a_run_of_false_zeros_is_a_gap(write, zeros, gaps):
    values, right = readings(7000), HOURS.copy()
    values.iloc[slice(*zeros)], right.iloc[slice(*gaps)] = 0.0, np.nan
    with pytest.warns(lo.LinopfWarning) as caught:
        assert_same(read(write(values), unit="kWh", registers=True), right)
    assert "falsely reads 0" in str(caught[0].message)


def test_filling_false_zeros_keeps_the_energy(write):
    values = readings(7000)
    values.iloc[10:40] = 0.0
    with pytest.warns(lo.LinopfWarning):
        found = read(write(values), unit="kWh", registers=True, fill="interpolate")
    assert 1000 * found[2].sum() == pytest.approx(HOURS.pump.sum())


def test_a_register_that_counts_up_from_zero(write):
    kw = HOURS.copy()
    kw.iloc[:5] = 0.0
    assert_same(read(write(pd.concat([kw[:1], kw.cumsum().shift(1, "h")])), unit="kWh", registers=True), kw)


def test_an_idle_register(write):
    file = write(0 * readings(0) + 3318.204)
    assert "registers=True" in message_of(file, unit="kWh")
    assert_same(read(file, unit="kWh", registers=True), 0 * HOURS)
    assert_same(read(file, unit="kWh", registers=False), 0 * readings(0) + 3318.204)
    assert_same(read(write(0 * HOURS + 1250), unit="kWh"), 0 * HOURS + 1250)


def test_a_row_that_repeats_at_midnight_counts_once(write):
    with pytest.warns(lo.LinopfWarning, match="1 rows repeat an earlier one exactly"):
        assert_same(read(write(pd.concat([HOURS[:25], HOURS[24:]])), unit="kW"), HOURS)
    assert "repeats the step" in message_of(write("date,kW\n2026-06-13,1.5\n2026-06-13,1.5\n2026-06-14,2\n"))


@pytest.mark.parametrize("offset", ["-05:00", "+02:00"])
def test_dates_with_an_offset_beside_hours(write, offset):
    rows = "".join(f"{time:%Y-%m-%d}T00:00:00{offset},{time.hour + 1},{kw}\n" for time, kw in HOURS.pump.items())
    assert_same(read(write("Date,Hour,kW\n" + rows)), HOURS.tz_localize(offset))
    assert "several offsets" in message_of(write("Date,Hour,kW\n" + rows.replace(offset, "-04:00", 24)))


def test_numbered_steps_have_no_ends(write):
    with pytest.warns(lo.LinopfWarning, match="stamps='end' is not used"):
        assert read(write("step,kW\n1,1.5\n2,2.5\n"), stamps="end").index.tolist() == [1, 2]
    rows = "".join(f"{time:%Y-%m-%d},{time.hour},{kw}\n" for time, kw in HOURS.pump.items())
    with pytest.warns(lo.LinopfWarning, match="stamps='end' is not used"):
        assert_same(read(write("Date,Hour,kW\n" + rows), stamps="end"), HOURS)


def test_nem12_is_named(write):
    assert "NEM12" in message_of(write("100,NEM12,202606150900,A,B\n300,20260613,1.5,2.5\n900\n"))


def test_every_code_is_named_also_beside_one_that_is_given(write):
    clean = kilowatts("2026-06-13", 1, "h").iloc[:, :2]
    coded = clean.copy()
    coded.iloc[3, 0], coded.iloc[7, 1] = -9999, 65535
    file = write(coded, "meters.csv")
    for given in (None, [-9999]):
        assert "missing=[-9999, 65535]" in message_of(file, unit="kW", missing=given, fill=None if given is None else 0)
    with pytest.warns(lo.LinopfWarning, match="2 of 48 values were missing"):
        assert read(file, unit="kW", missing=[-9999, 65535], fill=0).max().max() <= clean.max().max() / 1000
