"""A saved result comes back whole, and any other file gets a clear error."""

import datetime
import io
import json
import pickle
import zipfile
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import pp_linopf as lo
from tests.controllers.nets import controlled, with_plant
from tests.helpers import P_ALONE, assert_exact, feeder
from tests.release import store

pytestmark = P_ALONE

STUDIES = store.STUDIES | {"pf_series": lambda net: lo.run_pf_series(net, store.PROFILES)}


def assert_same_value(own, other):
    if isinstance(own, pd.DataFrame):
        pd.testing.assert_frame_equal(own, other, check_exact=True, check_index_type=True)
    elif isinstance(own, pd.Series):
        pd.testing.assert_series_equal(own, other, check_exact=True)
    else:
        np.testing.assert_equal(own, other)


def assert_whole(loaded, result):
    assert type(loaded) is type(result) and repr(loaded) == repr(result)
    for name, value in vars(result).items():
        if not name.startswith("_"):
            assert_same_value(getattr(loaded, name), value)
    assert_same_value(loaded.summary(), result.summary())
    if isinstance(result, dict):
        assert list(loaded) == list(result)
        for step, part in result.items():
            assert_whole(loaded[step], part)
        return
    assert loaded.keys() == result.keys()
    for key in result.keys():  # noqa: SIM118
        assert_same_value(loaded[key], result[key])


@pytest.fixture
def again(tmp_path):
    def again(result):
        result.save(tmp_path / "result.zip")
        assert_whole(loaded := lo.load_result(tmp_path / "result.zip"), result)
        return loaded

    return again


@pytest.mark.filterwarnings("ignore:envelopes must hold")
@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.quick_every(7)
def test_every_study(again, name):
    net = store.ring()
    net.bus["name"] = ["a", None, "ç", 7, "=e"]
    loaded = again(STUDIES[name](net))
    for part in loaded.values() if isinstance(loaded, dict) else [loaded]:
        assert_exact(net, part)
    again(pickle.loads(pickle.dumps(loaded)))


HOURS = pd.date_range("2026-10-25 01:00", periods=3, freq="h", tz="Europe/Berlin")
STEPS = {
    "fixed offset": HOURS.tz_convert(datetime.timezone(datetime.timedelta(hours=-5))),
    "seconds": HOURS.tz_convert(None).as_unit("s").rename("time"),
    "periods": pd.period_range("2026-01-01", periods=3, freq="h"),
    "durations": pd.to_timedelta([0, 1, 2], unit="h"),
    "text": pd.Index(["a", "b", "c"]),
    "clock": pd.Index([datetime.time(hour) for hour in range(3)]),
    "floats": pd.Index([0.5, 1.5, np.inf]),
    "two levels": pd.MultiIndex.from_product([["summer"], HOURS], names=["season", None]),
    "intervals": pd.interval_range(0, 3),
}


@pytest.mark.parametrize("steps", STEPS)
@pytest.mark.quick_every(4)
def test_any_labels_with_a_failed_step(again, steps):
    profiles = {("load", "p_mw"): pd.DataFrame({2: [1.0, 900.0, 12.0]}, STEPS[steps])}
    net = feeder()
    net.load["sn_mva"] = 900.0
    with pytest.warns(lo.LinopfWarning, match="1 of 3 failed"):
        loaded = again(lo.run_pf_series(net, profiles, 1.0, on_failure="skip"))
    assert loaded.res_bus.vm_pu.iloc[1].isna().all() and len(loaded.violations)


def test_infinite_capacity(again):
    assert np.isinf(again(lo.run_hosting_capacity(feeder(), [0, 3])).capacity.p_mw[0])


def test_controllers_are_remembered(again):
    net = with_plant(controlled("discrete tap and q of v", 1))
    loaded = again(lo.run_opf(net, objective="curtailment", run_control=True))
    assert lo.verify(net, loaded).max_vm_error_pu < 1e-5


@pytest.fixture
def saved(tmp_path):
    result = lo.run_multiperiod(store.ring(), store.PROFILES)
    result.save(tmp_path / "result.zip")
    return result, tmp_path / "result.zip"


def test_pandas_reads_it_alone(saved):
    result, path = saved
    with zipfile.ZipFile(path) as archive:
        long = pd.read_parquet(io.BytesIO(archive.read("res_bus.parquet")))
    wide = long.pivot(index="point", columns="index", values="vm_pu")
    pd.testing.assert_frame_equal(wide, result.res_bus.vm_pu, check_names=False, check_freq=False)


def with_manifest(path, **changes):
    copy = io.BytesIO()
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(copy, "w") as new:
        for name in old.namelist():
            content = old.read(name)
            new.writestr(name, json.dumps(json.loads(content) | changes) if name == "result.json" else content)
    return copy.getvalue()


def flipped(content):
    at = content.index(b"PAR1", content.index(b"res_bus.parquet")) + 300
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


def test_other_files_get_a_clear_error(saved):
    result, path = saved
    whole = path.read_bytes()
    for content, message in (
        (whole[: len(whole) // 2], "truncated or damaged"),
        (whole[:-1], "truncated or damaged"),
        (flipped(whole), "truncated or damaged"),
        (b"", "is empty"),
        (b'{"_module": "x"}', "not a result.*from_json"),
        (pickle.dumps(result), "pickle, which could run code"),
        (with_manifest(path, format="other"), "not a result"),
        (with_manifest(path, version=3), "format version 3.*newer pp_linopf"),
        (with_manifest(path, **{"class": "Popen"}), "'Popen', which is not known"),
    ):
        path.with_name("other").write_bytes(content)
        with pytest.raises(lo.InvalidInput, match=message):
            lo.load_result(path.with_name("other"))
    with pytest.raises(lo.InvalidInput, match="cannot read"):
        lo.load_result(path.with_name("missing"))


@pytest.mark.parametrize(
    ("error", "reason"),
    [
        (OSError(28, "No space left on device"), "No space left"),
        (MemoryError(), "not enough memory$"),
        (pa.ArrowMemoryError("malloc of size 64 failed"), "not enough memory.*malloc of size 64"),
        (OverflowError(), "OverflowError"),
    ],
)
@pytest.mark.quick_every(3)
def test_failed_write_keeps_the_old_file_and_gives_the_reason(saved, monkeypatch, error, reason):
    result, path = saved
    before = path.read_bytes()

    def failing(*_, **__):
        raise error

    monkeypatch.setattr("pyarrow.parquet.write_table", failing)
    with pytest.raises(lo.InvalidInput, match=f"result.zip: .*{reason}"):
        result.save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def series_over(steps, net=None):
    profiles = {("load", "p_mw"): pd.DataFrame({2: np.linspace(0.5, 1.0, len(steps))}, steps)}
    return lo.run_pf_series(feeder() if net is None else net, profiles, 1.0)


SUMMER = pd.date_range("2045-07-01 12:00", periods=3, freq="h", tz=ZoneInfo("Europe/Berlin"))


@pytest.mark.parametrize(
    "steps",
    [SUMMER, pd.MultiIndex.from_product([["dry"], SUMMER]), pd.IntervalIndex.from_breaks(SUMMER)],
    ids=["times", "two levels", "intervals"],
)
def test_summer_time_after_2037(again, steps):
    loaded = again(series_over(steps))
    assert str(loaded.res_bus.vm_pu.index.tolist()) == str(steps.tolist()) and "12:00:00+02" in str(steps[0])


def test_pandas_reads_text_labels_as_text(again, tmp_path):
    again(series_over(pd.Index(["night", "noon"])))
    with zipfile.ZipFile(tmp_path / "result.zip") as archive:
        points = pd.read_parquet(io.BytesIO(archive.read("res_line.parquet")))["point"]
    assert points.tolist() == ["night"] * 3 + ["noon"] * 3 and points.dtype != "category"


@pytest.mark.slow
def test_text_labels_of_more_than_2_gib_in_all(again, tmp_path):
    net, steps = lo.networks.case33bw(), pd.Index([f"step {step:_>100000}" for step in range(700)])
    assert len(net.bus) * steps.str.len().to_numpy().sum() > 2**31
    again(series_over(steps, net))
    with zipfile.ZipFile(tmp_path / "result.zip") as archive:
        table = pq.read_table(pa.BufferReader(archive.read("res_bus.parquet")), read_dictionary=["point"])
    assert table["point"][-1].as_py() == steps[-1]
