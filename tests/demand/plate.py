"""Households behind a lossless link, and their schedule as a linear program that shares no code with the package."""

import numpy as np
import pandapower as pp
import pandas as pd
from scipy.optimize import linprog
from scipy.sparse import coo_matrix

from tests.helpers import built_once, empty_net, flexible

STEP_H = 0.5
DEVICES = ("cars", "feeding_cars", "heat_pump", "battery", "band", "ramp", "floor", "peak")


@built_once
def link():
    """One load at the end of a very short line."""
    net = empty_net()
    pp.create_buses(net, 2, 0.4, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1.0, 1e-6, 1e-6, 0.0, 1.0, max_loading_percent=100.0)
    pp.create_load(net, 1, 0.004)
    return net


def frame(values, label=0, index=None):
    return pd.DataFrame({label: np.asarray(values, float)}, index)


def stay(**changes):
    return pd.DataFrame([{"load": 0, "arrival": 0, "departure": 4, "e_mwh": 0.01, "max_p_mw": 0.01} | changes])


def buying(prices, index=None):
    return {("ext_grid", "import_eur_per_mw"): frame(prices, index=index)}


def random_stays(rng, steps, feeds_back):
    """Three cars with two stays each, between steps and across both ends of the horizon."""
    rows = []
    for _ in range(3):
        cuts = np.sort(rng.uniform(-4, steps + 4, 4))
        cuts[1], cuts[2] = max(cuts[1], 1.0), min(max(cuts[2], 1.2), steps - 1.0)
        cuts[1], cuts[3] = min(cuts[1], cuts[2]), max(cuts[3], cuts[2] + 1)
        for arrival, departure in (min(cuts[0], cuts[1] - 0.5), cuts[1]), cuts[2:]:
            power, efficiency = rng.choice([0.0037, 0.011]), rng.choice([100.0, 90.0])
            energy = rng.uniform(0.1, 0.7) * power * (departure - arrival) * STEP_H
            row = {"load": 0, "arrival": arrival, "departure": departure, "e_mwh": energy, "max_p_mw": power}
            room = {"min_p_mw": -power, "min_e_mwh": -0.005, "max_e_mwh": energy + 0.003} if feeds_back else {}
            rows.append(row | {"efficiency_percent": efficiency} | room)
    return pd.DataFrame(rows)


def household(seed, devices, steps=24):
    rng, net, charging = np.random.default_rng(seed), link(), None
    price = rng.uniform(60, 300, steps)
    profiles = buying(price) | {
        ("ext_grid", "export_eur_per_mw"): frame(price * rng.uniform(0.1, 0.9, steps)),
        ("load", "p_mw"): frame(rng.uniform(0.002, 0.008, steps)),
    }
    sun = pp.create_sgen(net, 1, 0.012, **flexible(max_p_mw=0.012))
    profiles["sgen", "p_mw"] = frame(0.012 * rng.random(steps) ** 2, sun)
    if "cars" in devices or "feeding_cars" in devices:
        charging = random_stays(rng, steps, "feeding_cars" in devices)
    if "heat_pump" in devices:
        tank = pp.create_storage(net, 1, 0.0, 0.02, soc_percent=50.0, **flexible(max_p_mw=0.005))
        net.storage.loc[tank, "self-discharge_percent_per_day"] = 20.0
        for column, low, high in (
            ("drain_mw", 0.002, 0.007),
            ("cop", 2, 4),
            ("min_e_mwh", 0, 0.009),
            ("max_e_mwh", 0.012, 0.02),
        ):
            profiles["storage", column] = frame(rng.uniform(low, high, steps), tank)
    if "battery" in devices:
        battery = pp.create_storage(net, 1, 0.0, 0.01, soc_percent=30.0, **flexible(min_p_mw=-0.005, max_p_mw=0.005))
        net.storage.loc[battery, ["efficiency_percent", "drain_mw"]] = 93.0, 0.0003
    if "band" in devices:
        load = pp.create_load(net, 1, 0.002, **flexible(max_p_mw=0.006))
        even = 0.002 * STEP_H * np.arange(1, steps + 1)
        profiles["load", "min_e_mwh"], profiles["load", "max_e_mwh"] = (
            frame(even - 0.003, load),
            frame(even + 0.002, load),
        )
    if "ramp" in devices:
        engine = pp.create_sgen(net, 1, 0.0, **flexible(max_p_mw=0.01))
        pp.create_poly_cost(net, engine, "sgen", 120.0)
        for table in (net.sgen, net.storage):
            table["max_ramp_mw_per_h"] = rng.uniform(0.002, 0.006, len(table))
    if "floor" in devices:
        net.load.loc[0, ["shedding_cost_eur_per_mw", "shedding_floor_mw"]] = 150.0, 0.0042
    if "peak" in devices:
        net.ext_grid["peak_cost_eur_per_mw"] = rng.choice([50.0, 500.0, 50_000.0])
    return net, profiles, charging


class LinearProgram:
    def __init__(self):
        self.cost, self.bounds, self.rows, self.constant = [], [], {True: [], False: []}, 0.0

    def variable(self, low, high, cost=0.0):
        self.cost.append(cost)
        self.bounds.append((low, high))
        return len(self.cost) - 1

    def require(self, terms, bound, equal=False):
        """The sum of the (variable, factor) terms is at most, or equal to, the bound."""
        self.rows[equal].append((terms, bound))

    def _matrix(self, equal):
        entries = [(factor, row, column) for row, (terms, _) in enumerate(self.rows[equal]) for column, factor in terms]
        factors, rows, columns = zip(*entries, strict=True) if entries else ([], [], [])
        matrix = coo_matrix((factors, (rows, columns)), (len(self.rows[equal]), len(self.cost)))
        return matrix, [bound for _, bound in self.rows[equal]]

    def least_cost(self):
        found = linprog(self.cost, *self._matrix(False), *self._matrix(True), self.bounds)
        assert found.success, found.message
        return found.fun + self.constant


def add_vehicles(lp, demand, charging):
    steps = len(demand)
    for row in [] if charging is None else charging.to_dict("records"):
        rate, eta, stored = row["e_mwh"] / (row["departure"] - row["arrival"]), row["efficiency_percent"] / 100, []
        earlier = rate * max(-row["arrival"], 0.0)
        for step in range(steps):
            if (share := min(row["departure"], step + 1) - max(row["arrival"], step)) > 0:
                taken, given = lp.variable(0, share * row["max_p_mw"]), lp.variable(0, -share * row.get("min_p_mw", 0))
                demand[step] += [(taken, 1), (given, -1)]
                stored = [*stored, (taken, STEP_H * eta), (given, -STEP_H / eta)]
                if "min_e_mwh" in row:
                    lp.require(stored, row["max_e_mwh"] - earlier)
                    lp.require([(variable, -factor) for variable, factor in stored], earlier - row["min_e_mwh"])
        lp.require(stored, rate * (min(row["departure"], steps) - max(row["arrival"], 0.0)), equal=True)


def least_cost(net, profiles, charging):
    """Of a cyclic horizon, in which wasting energy does not pay."""
    steps, lp = len(next(iter(profiles.values()))), LinearProgram()
    demand = [[] for _ in range(steps)]

    def value(table, label, column, default=np.nan):
        if label in profiles.get((table, column), {}):
            return profiles[table, column][label].to_numpy()
        given = net[table].loc[label].get(column, np.nan)
        return np.full(steps, default if pd.isna(given) else given)

    def connect(table, label, power, sign):
        """`power` has the terms of each step."""
        ramp = value(table, label, "max_ramp_mw_per_h")[0] * STEP_H
        for step in range(steps):
            demand[step] += [(variable, sign * factor) for variable, factor in power[step]]
            for way in (1, -1) if step and np.isfinite(ramp) else ():
                lp.require([(v, way * f) for v, f in power[step]] + [(v, -way * f) for v, f in power[step - 1]], ramp)

    for label in net.sgen.index:
        price = net.poly_cost.cp1_eur_per_mw[net.poly_cost.element == label].sum()
        most = value("sgen", label, "p_mw" if label in profiles["sgen", "p_mw"] else "max_p_mw")
        connect("sgen", label, [[(lp.variable(0, high, price * STEP_H), 1)] for high in most], -1)
    for label, load in net.load.iterrows():
        if load.get("controllable"):
            taken = [lp.variable(0, load.max_p_mw) for _ in range(steps)]
            for step in range(steps):
                lp.require([(p, STEP_H) for p in taken[: step + 1]], value("load", label, "max_e_mwh")[step])
                lp.require([(p, -STEP_H) for p in taken[: step + 1]], -value("load", label, "min_e_mwh")[step])
        else:
            wanted, price = value("load", label, "p_mw"), value("load", label, "shedding_cost_eur_per_mw", 0.0)[0]
            floor = np.minimum(wanted, value("load", label, "shedding_floor_mw", np.inf))
            taken = [lp.variable(low, high, -price * STEP_H) for low, high in zip(floor, wanted, strict=True)]
            lp.constant += price * STEP_H * wanted.sum()
        connect("load", label, [[(p, 1)] for p in taken], 1)
    for label, unit in net.storage.iterrows():
        low, high, cop, drain, efficiency, leak = (
            value("storage", label, column, default)
            for column, default in (
                ("min_e_mwh", 0), ("max_e_mwh", 0), ("cop", 1), ("drain_mw", 0), ("efficiency_percent", 100),
                ("self-discharge_percent_per_day", 0),
            )
        )  # fmt: skip
        start, eta, kept = (
            unit.soc_percent / 100 * unit.max_e_mwh,
            efficiency[0] / 100,
            (1 - leak[0] / 100) ** (STEP_H / 24),
        )
        energy, power = lp.variable(start, start), []
        for step in range(steps):
            taken, given, after = (
                lp.variable(0, unit.max_p_mw),
                lp.variable(0, -unit.min_p_mw),
                lp.variable(low[step], high[step]),
            )
            flows = [(taken, -STEP_H * eta * cop[step]), (given, STEP_H / eta)]
            lp.require([(after, 1), (energy, -kept), *flows], -STEP_H * drain[step], equal=True)
            energy, power = after, [*power, [(taken, 1), (given, -1)]]
        lp.require([(energy, 1)], start, equal=True)
        connect("storage", label, power, 1)
    add_vehicles(lp, demand, charging)
    peak = lp.variable(0, None, value("ext_grid", 0, "peak_cost_eur_per_mw", 0.0)[0])
    buy, sell = value("ext_grid", 0, "import_eur_per_mw"), value("ext_grid", 0, "export_eur_per_mw")
    for step in range(steps):
        bought, sold = lp.variable(0, None, buy[step] * STEP_H), lp.variable(0, None, -sell[step] * STEP_H)
        lp.require([*demand[step], (bought, -1), (sold, 1)], 0.0, equal=True)
        lp.require([(bought, 1), (peak, -1)], 0.0)
    return lp.least_cost()
