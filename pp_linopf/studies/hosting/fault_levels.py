"""Three-phase short circuits by pandapower's `calc_sc`, after naming the data that it would lack."""

import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arrays import Array, pieces
from pp_linopf.checking.twin import drop_rows, private_copy
from pp_linopf.errors import InvalidInput, listed, warn
from pp_linopf.reading.additions import extended, new_labels
from pp_linopf.reading.tables import Table, Tables

ShortCircuitCase = Literal["max", "min"]

_OF_GENS = ("vn_kv", "sn_mva", "xdss_pu", "rdss_ohm", "cos_phi")
_OF_MOTORS = ("vn_kv", "lrc_pu", "efficiency_n_percent", "cos_phi_n", "rx")
_OF_INVERTERS = ("sn_mva", "k")
_OF_MACHINES = {"async": ("sn_mva", "lrc_pu", "rx"), "async_doubly_fed": ("kappa", "max_ik_ka", "rx")}
"""By the `generator_type` of an sgen."""

_MAY_BE_ZERO = ("rx", "rx_max", "rx_min", "rdss_ohm", "k", "endtemp_degree")

_SWITCHED = ("bus", "line", "trafo", "trafo3w", "impedance", "ext_grid", "gen", "sgen", "motor", "ward", "xward")

_BUS_PAIRS = 4_000_000
"""`calc_sc` holds each bus's voltage for each faulted bus, so it is given only so many pairs at a time."""


class FaultLevels:
    """The net as `tables` has it switched. Unless `with_plants`, the sgens and batteries feed no fault."""

    def __init__(self, tables: Tables, case: ShortCircuitCase, with_plants: bool, needed_by: str) -> None:
        _refuse_missing_data(tables, case, with_plants, needed_by)
        self.case, self.net = case, private_copy(tables.net)
        net = self.net
        for name, blank in _empty_tables().items():  # A study's view of a net keeps no columns of its empty tables.
            if name.endswith("_sc") or not tables.has_rows(name):  # The copy would share the user's result tables.
                net[name] = blank.copy()
        for name in (name for name in _SWITCHED if tables[name].size):
            net[name]["in_service"] = tables[name].live
        net["switch"]["closed"] = tables["switch"].flags("closed", True)
        net["sgen"]["current_source"] = tables["sgen"].flags("current_source", True)
        net["sgen"]["k"] = tables["sgen"].numbers("k")
        if case == "min":  # A line that is out of service needs none, but calc_sc reads them all.
            net["line"]["endtemp_degree"] = tables["line"].numbers("endtemp_degree", 20.0)
        drop_rows(net, {"sgen": ~tables["sgen"].live | (not with_plants)})
        if with_plants:
            self._add_batteries(tables["storage"])

    def _add_batteries(self, storage: Table) -> None:
        """`calc_sc` leaves storage out, although its inverter feeds a fault as that of an sgen does."""
        rating, k = (storage.numbers(column) for column in _OF_INVERTERS)
        if (unknown := storage.live & np.isnan(rating * k)).any():
            warn(
                f"storage {listed(storage.labels[unknown])}: it adds nothing to the fault level, as in calc_sc. "
                "To count it like an sgen, give it sn_mva and k"
            )
        known = storage.live & ~unknown
        self.net["sgen"] = self._with_inverters(storage.raw("bus")[known], (rating * k)[known])

    def _with_inverters(self, buses: Sequence[Any] | Array, fault_mva: Array) -> pd.DataFrame:
        sgen: pd.DataFrame = self.net["sgen"]
        if not len(buses):
            return sgen
        cells = {"bus": list(buses), "p_mw": 0.0, "q_mvar": 0.0, "scaling": 1.0, "sn_mva": fault_mva, "k": 1.0}
        cells |= {"in_service": True, "current_source": True}
        cells |= {"current_angle_degree": -90.0} if "current_angle_degree" in sgen else {}
        return extended(sgen, pd.DataFrame(cells, new_labels(sgen, len(buses))))

    def at(self, faulted: Array, column: str, buses: Sequence[Any] = (), fault_mva: Array | None = None) -> Array:
        """A column of `res_bus_sc` for the `faulted` buses, and NaN for one that is not supplied.

        There is a further inverter at each of `buses`, whose rating times its `k` is `fault_mva`.
        """
        from pandapower.shortcircuit import calc_sc

        net: pandapowerNet = self.net
        own, found = net["sgen"], []
        net["sgen"] = own if fault_mva is None else self._with_inverters(buses, fault_mva)
        try:
            with warnings.catch_warnings():  # They are about branch results and dtypes, neither of which counts here.
                warnings.simplefilter("ignore")
                for part in pieces(len(faulted), max(_BUS_PAIRS // len(net["bus"]), 1)):
                    calc_sc(net, faulted[part], case=self.case, inverse_y=False)
                    found.append(net["res_bus_sc"][column].reindex(faulted[part]).to_numpy(float))
        except (ValueError, KeyError, AttributeError, TypeError, RuntimeError, UserWarning) as error:
            raise InvalidInput(f"pandapower's calc_sc cannot take this net: {error}") from error
        finally:
            net["sgen"] = own
        return np.concatenate(found)


@cache
def _empty_tables() -> dict[str, pd.DataFrame]:
    from pandapower.create import create_empty_network

    return {name: own for name, own in create_empty_network().items() if isinstance(own, pd.DataFrame)}


def _refuse_missing_data(tables: Tables, case: ShortCircuitCase, with_plants: bool, needed_by: str) -> None:
    sgen = tables["sgen"]
    needs: list[tuple[str, Sequence[str], Any]] = [
        ("ext_grid", (f"s_sc_{case}_mva", f"rx_{case}"), True),
        ("gen", _OF_GENS, True),
        ("line", ("endtemp_degree",), case == "min"),
        ("motor", _OF_MOTORS, case == "max"),
        ("sgen", _OF_INVERTERS, sgen.flags("current_source", True) & with_plants),
    ]
    needs += [("sgen", own, (sgen.words("generator_type") == kind) & with_plants) for kind, own in _OF_MACHINES.items()]
    for name, columns, rows in needs:
        for column in columns:
            values, least = tables[name].numbers(column), 0.0 if column in _MAY_BE_ZERO else 1e-9
            tables[name].refuse(rows & np.isnan(values), f"{column} is missing, which calc_sc needs for {needed_by}")
            tables[name].refuse(rows & ((values < least) | np.isinf(values)), f"{column} must be a positive number")
    tables.raise_errors()
