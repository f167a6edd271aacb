"""A year of profiles from CSV, wide and long, and its result into a file and back."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pyarrow as pa
from pyarrow import csv

import pp_linopf as lo
from benchmarks import cases
from benchmarks.harness import median_of, once, peak_mb, seconds, table

MV = "1-MV-rural--2-sw"
METERS = 1000


def metered_net(meters: int = METERS) -> pp.pandapowerNet:
    net = pp.create_empty_network()
    pp.create_loads(net, [pp.create_bus(net, 0.4)] * meters, 0.0, name=[f"meter {n:04}" for n in range(meters)])
    return net


def write_long_table(file: Path, meters: int = METERS) -> int:
    """Meter after meter, in local time, with both clock changes. Returns the number of rows."""
    times = pd.date_range("2026-01-01", periods=96 * 365, freq="15min", tz="Europe/Berlin")
    stamps, random = pa.array(times.strftime("%Y-%m-%d %H:%M")), np.random.default_rng(0)
    with file.open("wb") as stream:
        stream.write(b"time,meter,kWh\n")
        for name in metered_net(meters).load["name"]:
            kwh = random.gamma(2.0, 0.05, len(times)).round(3)
            rows = pa.table([stamps, pa.repeat(name, len(times)), kwh], ["time", "meter", "kWh"])
            csv.write_csv(rows, stream, csv.WriteOptions(include_header=False, quoting_style="none"))
    return meters * len(times)


def long_table() -> str:
    """pandas' `pivot` refuses the hour that autumn repeats, so it pivots on the count of each meter's rows."""
    net = metered_net()
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "meters.csv"
        count = write_long_table(file)

        def by_pandas() -> None:
            rows = pd.read_csv(file)
            rows["step"] = np.arange(len(rows)) % (count // METERS)
            rows.pivot(index="step", columns="meter", values="kWh")

        own = seconds(partial(lo.read_profiles, file, net, "load", "p_mw", tz="Europe/Berlin"))
        ratio, size = own / seconds(by_pandas), file.stat().st_size / 1e9
        peak, _ = peak_mb(
            "from benchmarks.files import metered_net; net = metered_net()",
            f"lo.read_profiles({str(file)!r}, net, 'load', 'p_mw', tz='Europe/Berlin')",
        )
    row = (f"{METERS:,} meters, {count:,} rows, {size:.1f} GB", own, ratio, peak)
    return (
        "A long table has a row for each meter and quarter hour of a year, in local times. pandas only reads and "
        "pivots it, and leaves the times as text. The memory is that of the whole process.\n\n"
        f"{table(('Long table', 'Seconds', 'Ours ÷ pandas', 'Peak MB'), [row])}"
    )


def section() -> str:
    net, profiles = cases.get(MV), cases.simbench_profiles(MV, 366)
    times = pd.date_range("2016-01-01", periods=96 * 366, freq="15min", tz="Europe/Berlin")
    profiles = {key: frame.set_axis(times) for key, frame in profiles.items()}
    kw, rows = (1000 * profiles["load", "p_mw"]).round(3).set_axis(net.load["name"], axis=1), []
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "load.p_mw.csv"
        for label, marks, dates in (
            ("Commas, ISO times with offsets", {}, None),
            ("Semicolons, decimal commas, German local times", {"sep": ";", "decimal": ","}, "%d.%m.%Y %H:%M"),
        ):
            kw.to_csv(file, date_format=dates, **marks)

            def by_pandas(marks: dict[str, str] = marks, dates: str | None = dates) -> None:
                pd.to_datetime(pd.read_csv(file, index_col=0, **marks).index, format=dates, utc=True)

            own = seconds(partial(lo.read_profiles, file, net, unit="kW", tz="Europe/Berlin"))
            rows.append((label, own, own / seconds(by_pandas)))
        archive = Path(folder) / "year.zip"
        saving = median_of(lambda: once(partial(lo.run_pf_series(net, profiles).save, archive)))
        loading, size = seconds(partial(lo.load_result, archive)), archive.stat().st_size / 1e6
    return (
        f"## Files\n\nA year of quarter hours for the {len(net.load)} loads of `{MV}`, through `read_profiles`. "
        "pandas is told the format, and reads the numbers and the times.\n\n"
        f"{table(('CSV file', 'Seconds', 'Ours ÷ pandas'), rows)}\n\n"
        f"{long_table()}\n\n"
        f"The year's `run_pf_series` result takes {saving:.1f} s to save, which includes computing all its columns, "
        f"and {loading:.1f} s to load. The file has "
        f"{size:,.0f} MB."
    )
