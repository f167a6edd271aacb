"""Made-up profiles, written in each layout and with each kind of stamp."""

import numpy as np
import pandas as pd

from tests.helpers import feeder

NAMES = ["bakery", "Mühle", "pump"]
LAYOUTS = ["wide", "long", "long by meter", "transposed", "days", "numbered days", "numbered rows", "folder"]
STAMPS = ["start", "end by the old clock", "end by the new clock", "both", "interval", "offset"]


def named_net():
    net = feeder()
    net.load["name"] = NAMES
    return net


def kilowatts(first_day, days=3, step="h", tz=None, seed=0):
    """Whole local days. The values are multiples of 1/8, so that text holds them and their sums exactly."""
    end = pd.Timestamp(first_day) + pd.Timedelta(days=days)
    times = pd.date_range(first_day, end, freq=step, tz=tz, inclusive="left")
    return pd.DataFrame(np.random.default_rng(seed).integers(1, 400, (len(times), 3)) / 8 + 0.0625, times, NAMES)


def assert_same(frame, kw):
    expected = (kw / 1000).rename(columns=NAMES.index)
    assert [time.isoformat() for time in frame.index] == [time.isoformat() for time in expected.index]
    assert frame.columns.tolist() == expected.columns.tolist()
    np.testing.assert_allclose(frame, expected, rtol=1e-9)


def stamp_columns(times, stamps, dates):
    step = times[1] - times[0]
    start, end = times.strftime(dates), (times + step).strftime(dates)
    return {
        "start": {"Time": start},
        "end by the old clock": {"Time": (times.tz_localize(None) + step).strftime(dates)},
        "end by the new clock": {"Time": end},
        "both": {"From": start, "To": end},
        "interval": {"Time": start + " - " + end},
        "offset": {"Time": pd.Index([time.isoformat() for time in times])},
    }[stamps]


def tables(values, layout, stamps="start", dates="%Y-%m-%d %H:%M"):
    """By the name of each file."""
    when = pd.DataFrame(stamp_columns(values.index, stamps, dates))
    wide = pd.concat([when, values.reset_index(drop=True)], axis=1)
    if layout == "wide":
        return {"meters": wide}
    if layout == "folder":
        return {name: when.assign(Value=wide[name]) for name in values}
    if layout == "transposed":
        return {"meters": values.set_axis(when.iloc[:, 0].to_numpy()).T.rename_axis("Meter").reset_index()}
    if layout.startswith("long"):
        long = wide.melt(list(when), var_name="Meter", value_name="Value", ignore_index=False).assign(Status="ok")
        return {"meters": long if layout == "long by meter" else long.sort_index(kind="stable")}
    wall = values.index.tz_localize(None)
    days = pd.DataFrame({"Date": wall.strftime(dates.split()[0]), "Period": wall.strftime("%H:%M")})
    if layout == "days":
        days["Repeat"] = days.groupby(["Date", "Period"]).cumcount()
    else:
        days["Period"] = days.groupby("Date").cumcount() + 1
    long = pd.concat([days, wide[list(values)]], axis=1).melt(list(days), var_name="Meter", value_name="Value")
    if layout == "numbered rows":
        return {"meters": long}
    across = long.set_index(["Meter", *days]).Value.unstack(list(days)[1:]).sort_index(axis=1)
    across.columns = across.columns.get_level_values("Period")
    return {"meters": across.reset_index()}


def write(folder, values, layout, stamps="start", dates="%Y-%m-%d %H:%M", marks=",.", order=1):
    for name, table in tables(values, layout, stamps, dates).items():
        table = table[::order]
        table.to_csv(folder / f"{name}.csv", sep=marks[0], decimal=marks[1], index=False)
    return folder if layout == "folder" else folder / "meters.csv"
