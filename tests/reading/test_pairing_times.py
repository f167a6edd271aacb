"""Prices, shapes and stays meet the steps of the meters, and never at the wrong hour."""

import numpy as np
import pandas as pd
import pytest

import pp_linopf as lo
from tests.helpers import feeder

BERLIN = "Europe/Berlin"
LOAD, PRICE = ("load", "p_mw"), ("ext_grid", "import_eur_per_mw")
QUARTERS = pd.date_range("2026-10-25 01:00", periods=16, freq="15min", tz=BERLIN)
HOURS = pd.date_range("2026-10-25", periods=8, freq="h", tz=BERLIN)
PRICES = pd.DataFrame({0: [10.0, 50, 20, 70, 30, 90, 40, 60]}, HOURS)
LOADS = pd.DataFrame({0: np.linspace(0.1, 0.4, 16)}, QUARTERS)


def net_without_q():
    """So that a profile of P alone gets no warning."""
    net = feeder()
    net.load["q_mvar"] = 0.0
    return net


def cost(profiles):
    return lo.run_multiperiod(net_without_q(), profiles, model="lindistflow").summary()["objective"]


def test_hourly_prices_hold_for_their_quarter_hours():
    by_hand = cost({LOAD: LOADS, PRICE: pd.DataFrame({0: np.repeat([50.0, 20, 70, 30], 4)}, QUARTERS)})
    assert cost({PRICE: PRICES.tz_convert("UTC"), LOAD: LOADS}) == pytest.approx(by_hand)


def test_a_folder_gives_its_prices_for_the_steps_of_its_meters(tmp_path):
    LOADS.to_csv(tmp_path / "load.p_mw.csv")
    PRICES[0].rename("Price").to_csv(tmp_path / "ext_grid.import_eur_per_mw.csv")
    prices = lo.read_profiles(tmp_path, net_without_q(), tz=BERLIN)[PRICE]
    assert prices.index.equals(QUARTERS) and prices[0].tolist() == np.repeat([50, 20, 70, 30], 4).tolist()


@pytest.mark.parametrize("prices", [PRICES[:4], PRICES[2:], PRICES.drop(HOURS[3]), PRICES.shift(5, "min")])
def test_no_price_is_held_beyond_its_hour(prices):
    with pytest.raises(lo.InvalidInput, match="Prices must cover 2026-10-25 01:00"):
        cost({LOAD: LOADS, PRICE: prices})


@pytest.mark.parametrize("spelling", [lambda times: times, lambda times: times.astype(str)])
def test_profiles_with_and_without_a_zone(spelling):
    bare = LOADS.set_axis(spelling(QUARTERS.tz_convert(None)))
    for key in (("load", "q_mvar"), PRICE):
        with pytest.raises(lo.InvalidInput, match="have a time zone, and those of the other have none"):
            lo.run_pf_series(net_without_q(), {LOAD: LOADS.set_axis(spelling(QUARTERS)), key: bare})


def test_a_shape_without_the_zone_of_the_profiles():
    with pytest.raises(lo.InvalidInput, match="have a time zone, and those of the other have none"):
        lo.run_hosting_capacity(
            net_without_q(), profiles={LOAD: LOADS}, shape=pd.Series(0.5, QUARTERS.tz_convert(None))
        )


DAY = {LOAD: pd.DataFrame({0: 0.1}, pd.date_range("2026-05-04", periods=24, freq="h"))}
STAY = {"load": 0, "arrival": "2026-05-04 07:00", "departure": "2026-05-04 09:00", "e_mwh": 0.015, "max_p_mw": 0.01}


def charged(*stays, profiles=DAY):
    return lo.run_pf_series(net_without_q(), profiles, charging=pd.DataFrame(stays)).charging_mw


def test_stays_without_the_zone_of_the_profiles():
    with pytest.warns(lo.LinopfWarning, match="no time zone, and are taken to be in .*Europe/Berlin"):
        assert charged(STAY, profiles={LOAD: DAY[LOAD].tz_localize(BERLIN)})[0].idxmax().hour == 7


@pytest.mark.parametrize(
    "fault",
    [
        {"departure": "2026-02-02 06:00"},
        {"departure": None},
        {"arrival": "2026-02-02 07:75"},
        {"e_mwh": 5.0},
        {"e_mwh": None, "max_p_mw": -1},
        {"load": "nowhere", "phase": "x"},
    ],
)
def test_a_broken_stay_counts_only_within_the_horizon(fault):
    broken = STAY | {"arrival": "2026-02-02 07:00", "departure": "2026-02-02 09:00"} | fault
    assert charged(broken, STAY).sum().tolist() == pytest.approx([0, 0.015])
    with pytest.raises(lo.InvalidInput, match="charging 0"):
        charged(
            {key: cell.replace("02-02", "05-04") if isinstance(cell, str) else cell for key, cell in broken.items()}
        )


@pytest.mark.parametrize("time", ["09:60", "09:30:75", "24:30", "31:00", "14:00 AM"])
def test_a_time_that_no_clock_shows(time):
    with pytest.raises(lo.InvalidInput, match="departure must be .* a time that exists"):
        charged(STAY | {"departure": f"2026-05-04 {time}"})
    with pytest.raises(lo.InvalidInput, match="is no time of day"):
        lo.run_pf_series(net_without_q(), {LOAD: pd.DataFrame({0: 0.1}, ["2026-05-04 08:00", f"2026-05-04 {time}"])})


def test_labels_with_long_runs_of_spaces_are_read_at_once():
    pad = " " * 50_000
    times = LOADS[:2].set_axis([f"{pad}2026-06-13{pad}12:{minute}{pad}" for minute in ("00", "15")])
    assert lo.run_pf_series(net_without_q(), {LOAD: times}).summary()["hours"] == 0.5
    with pytest.raises(lo.InvalidInput, match="step_h is required"):
        lo.run_pf_series(net_without_q(), {LOAD: times.set_axis([f"{pad}peak", f"{pad}night"])})
