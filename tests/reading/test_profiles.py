"""Profiles that are not what they seem."""

import io

import numpy as np
import pandas as pd
import pytest

import pp_linopf as lo
from tests.helpers import P_ALONE, fails, feeder, with_pv

pytestmark = P_ALONE

TIMES = pd.date_range("2026-06-01 18:00", periods=4, freq="3h")
SUN = [0.0, 0.9, 2.4, 0.3]
KEY = ("sgen", "p_mw")


@pytest.fixture
def net():
    return with_pv(feeder())


@pytest.fixture(scope="module")
def expected():
    return lo.run_multiperiod(with_pv(feeder()), {KEY: pd.DataFrame({0: SUN})}, 3.0).objective


def sun(index=TIMES, values=SUN):
    return {KEY: pd.DataFrame({0: values}, index)}


SPELLINGS = [
    "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M+02:00", "%Y-%m-%dT%H:%M-05:00",
    "%Y-%m-%dT%H:%M:%S.000Z", "%Y/%m/%d %H:%M", "%d.%m.%Y %H:%M",
    "%d.%m.%y, %H:%M", "%m/%d/%Y %I:%M %p", "%d/%m/%Y %H:%M", "%d-%b-%Y %H:%M:%S", "%B %d, %Y %H:%M", "%Y%m%d%H%M",
    "%H:%M",
]  # fmt: skip
INTERVALS = [
    ("%H:%M", "-%H:%M", "3h"),
    ("%d.%m.%Y %H:%M", "-%H:%M", "3h"),
    ("%Y-%m-%d %H:%M", "-%H:%M", "179min"),
    ("%d.%m.%Y %H:%M", " - %d.%m.%Y %H:%M", "3h"),
]
INDEXES = [
    *(TIMES.strftime(spelling) for spelling in SPELLINGS),
    ["1.6.2026 18:00", "1.6.2026 21:00", "2.6.2026", "2.6.2026 3:00"],
    ["01.06.2026 18:00", "01.06.2026 21:00", "01.06.2026 24:00", "02.06.2026 03:00"],
    pd.date_range("2026-03-28 21:00", periods=4, freq="3h", tz="Europe/Berlin").astype(str),
    pd.date_range("2026-03-07 21:00", periods=4, freq="3h", tz="America/Chicago").astype(str),
    TIMES + pd.to_timedelta([0, -1, 1, -1], "ms"),
    TIMES.time,
    *(TIMES.strftime(start) + (TIMES + pd.Timedelta(length)).strftime(end) for start, end, length in INTERVALS),
]


@pytest.mark.parametrize("index", INDEXES, ids=lambda index: str(index[1]))
@pytest.mark.quick_every(2)
def test_times_give_the_step_and_are_checked(net, expected, index):
    result = lo.run_multiperiod(net, sun(index))
    assert result.objective == pytest.approx(expected, rel=1e-9)
    assert result["res_sgen", "p_mw"].index.tolist() == list(index)
    with pytest.raises(lo.InvalidInput, match="contradicts"):
        lo.run_multiperiod(net, sun(index), 0.25)
    with pytest.raises(lo.InvalidInput, match="rise evenly"):
        lo.run_multiperiod(net, sun(np.array(index)[[0, 1, 3]], SUN[:3]), 3.0)


@pytest.mark.parametrize(
    ("index", "text"),
    [
        (["01/02/2026", "01/03/2026"], "day or with the month first"),
        (["01.06.2026 00:00", "01.06.2026 01:00", "Total"], "'Total' is no time"),
        (["28.02.2026", "29.02.2026"], "'29.02.2026' is no date"),
        (["morning", "noon"], "step_h is required"),
    ],
)
def test_unclear_times(net, index, text):
    fails(net, lo.InvalidInput, text, study=lo.run_multiperiod, profiles=sun(index, [1.0] * len(index)))


def test_frames_may_spell_and_round_their_times_differently(net, expected):
    ones = [1.0] * 4
    others = {
        ("load", "scaling"): pd.DataFrame({0: ones}, TIMES.strftime("%d.%m.%Y %H:%M")),
        ("load", "p_mw"): pd.DataFrame({0: ones}, TIMES + pd.Timedelta("1ms")),
    }
    assert lo.run_multiperiod(net, sun() | others).objective == pytest.approx(expected)


@pytest.mark.parametrize("options", [{}, {"parse_dates": True}, {"dtype": str, "keep_default_na": False}])
def test_empty_margins_are_harmless(net, expected, options):
    text = "".join(f"{line},\n" for line in sun()[KEY].to_csv().splitlines()) + ",,\n,,\n"
    frame = pd.read_csv(io.StringIO(text), index_col=0, **options)
    assert lo.run_multiperiod(net, {KEY: frame}).objective == pytest.approx(expected)


def test_a_dated_row_without_values_is_no_margin(net):
    fails(net, lo.InvalidInput, "NaN", study=lo.run_multiperiod, profiles=sun(values=[*SUN[:3], np.nan]))


@pytest.mark.parametrize(
    ("key", "frame", "text"),
    [
        (("load", "p_mw"), pd.DataFrame(index=TIMES), "'load', 'p_mw'.* no columns.*separator"),
        (("load", "p_mw"), pd.DataFrame(columns=[0, 1]), "'load', 'p_mw'.* no rows"),
        (("sgen", "max_p_mw"), pd.DataFrame({0: 3000.0}, TIMES), "sgen 0: it reaches 3000.*kW"),
        (("sgen", "scaling"), pd.DataFrame({0: [0.0, 30, 80, 10]}, TIMES), "not a percentage"),
        (("load", "p_mw"), pd.DataFrame({1: [-0.5, -0.9, 0.0, -0.2]}, TIMES), "load 1: it is negative.*consumption"),
    ],
)
def test_doubtful_profile_is_named(net, key, frame, text):
    net.load["q_mvar"] = 0.0
    with pytest.warns(lo.LinopfWarning, match=text) as caught:
        lo.run_multiperiod(net, sun() | {key: frame})
    assert len(caught) == 1


def test_plausible_profiles_pass(net):
    profiles = {
        KEY: pd.DataFrame({0: -0.002}, TIMES),  # A plant's own demand at night.
        ("load", "p_mw"): pd.DataFrame({0: [1.0, -0.8, -2.0, 4.0]}, TIMES),  # A site with its own PV.
        ("storage", "p_mw"): pd.DataFrame(index=TIMES),  # SimBench's frame for a table without rows.
    }
    assert lo.verify(net, lo.run_multiperiod(net, profiles))


def test_kilowatts_for_a_unit_without_a_size(net):
    net.load["p_mw"] = net.load["q_mvar"] = 0.0
    with pytest.warns(lo.LinopfWarning, match="kW"), pytest.raises(lo.Infeasible):
        lo.run_multiperiod(net, {("load", "p_mw"): pd.DataFrame({0: 800.0}, TIMES)})


def test_pv_profile_in_percent(net):
    with pytest.warns(lo.LinopfWarning, match="pv_profile reaches 80"):
        lo.run_sizing(net, sun(), lo.Candidates(["school"], [0, 30, 80, 10], (0, 1)))


class TestNames:
    def test_as_columns_and_as_buses(self, net):
        by_label = {("load", "p_mw"): pd.DataFrame({2: 0.2, 0: 1.5}, TIMES)}
        by_name = {("load", "p_mw"): pd.DataFrame({"farm ": 0.2, "mill": 1.5}, TIMES)}
        expected = lo.run_hosting_capacity(net, [3, 1], profiles=by_label).capacity
        assert lo.run_hosting_capacity(net, ["farm", 1], profiles=by_name).capacity.equals(expected)

    def test_shared_name_is_refused(self, net):
        net.bus["name"] = ["source", "yard", "yard", "farm"]
        fails(net, lo.InvalidInput, "named 'yard'", study=lo.run_hosting_capacity, buses=["farm", "yard"])

    def test_numbers_as_names(self, net):
        def demand(columns):
            frame = pd.DataFrame([[0.1, 0.2, 0.3][: len(columns)]], columns=columns)
            return lo.run_multiperiod(net, {("load", "p_mw"): frame}, 1.0)["res_load", "p_mw"].iloc[0].tolist()

        net.load["name"] = ["1", "2", "3"]
        assert demand(["1", "2", "3"]) == [0.1, 0.2, 0.3]
        with pytest.warns(lo.LinopfWarning, match="read as labels"):
            assert demand(["1", "2"]) == [1.0, 0.1, 0.2]
        with pytest.raises(lo.InvalidInput, match="label of one load and the name of another"):
            demand(["0", "1", "3"])


def test_a_load_that_is_cut_off_needs_no_values():
    net = feeder()
    net.bus.loc[3, "in_service"] = False
    profiles = {("load", "p_mw"): pd.DataFrame({0: [0.5, 1.5], 2: np.nan})}
    result = lo.run_multiperiod(net, profiles, 1.0)
    assert result["res_load", "p_mw"].to_numpy().tolist() == [[0.5, 1.0, 0.0], [1.5, 1.0, 0.0]]
    assert lo.verify(net, result).ok
