"""Which customers of one grid get which units.

A *sample* is an order of the customers for each technology. A *draw* is one sample in one year: the first so many of
that order have a unit. So a later year keeps the units of an earlier one.
"""

import hashlib
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, listed, warn
from pp_linopf.reading.elements.units import node_of
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.topology import read_topology
from pp_linopf.studies.rollout.forecast import Forecast

CUSTOMER_TABLES = ("load", "asymmetric_load")


@dataclass(frozen=True)
class Draws:
    """The customers are the loads that the net supplies as it stands, each at one of `buses`.

    `rank` and `phase` are technologies x samples x customers: each customer's rank in the order, and the phase that
    its unit would be on, or -1 for all three. `counts` is years x technologies.

    Draws are numbered year by year. The number after the last, `base_case`, is the net without any new unit.
    """

    buses: Array
    rank: Array
    phase: Array
    counts: Array

    @staticmethod
    def of(tables: Tables, grid: Hashable, forecast: Forecast, samples: int) -> "Draws":
        topology = read_topology(tables)
        rows = {name: node_of(tables[name], topology) >= 0 for name in CUSTOMER_TABLES if tables.has_rows(name)}
        if not (customers := sum(np.count_nonzero(own) for own in rows.values())):
            raise InvalidInput("the net supplies no load, and so has no customer that could get a unit")
        counts = np.round(forecast.shares.to_numpy() * customers).astype(np.intp)
        if (is_lost := ((counts == 0) & (forecast.shares.to_numpy() > 0)).any(axis=0)).any():
            warn(
                f"with {customers} customers, a share of {listed(forecast.shares.columns[is_lost])} rounds to no unit, "
                "so that year's risk is that of the grid without any"
            )
        rank = np.empty((len(forecast.technologies), samples, customers), np.int32)
        phase = np.full(rank.shape, -1, np.int8)
        for number, (name, phases) in enumerate(forecast.technologies["phases"].items()):
            weights = np.concatenate(
                [tables[own].numbers(f"weight_{name}", 1.0, "not negative", rows[own])[rows[own]] for own in rows]
            )
            tables.raise_errors()
            if counts[:, number].max() > (eligible := np.count_nonzero(weights)):
                warn(
                    f"weight_{name} leaves {eligible} of the {customers} loads, which is fewer than the share asks "
                    "for. All of those get one"
                )
                counts[:, number] = np.minimum(counts[:, number], eligible)
            for_order, for_phase = (_generator(forecast.seed, grid, name, use) for use in ("order", "phase"))
            # Each customer waits for a time that is exponential with its weight as the rate. So the next to get a unit
            # is always chosen among those left in proportion to their weights.
            with np.errstate(divide="ignore"):
                order = np.argsort(for_order.standard_exponential((samples, customers)) / weights, axis=1)
            np.put_along_axis(rank[number], order, np.arange(customers), axis=1)
            if phases == 1:
                phase[number] = 3 * for_phase.random((samples, customers))
        buses = np.concatenate([tables["bus"].labels[tables[own].rows_of("bus", "bus")[rows[own]]] for own in rows])
        return Draws(buses, rank, phase, counts)

    @property
    def samples(self) -> int:
        return int(self.rank.shape[1])

    @property
    def base_case(self) -> int:
        return len(self.counts) * self.samples

    def has_unit(self, technology: int, draws: Array) -> Array:
        """Draws x customers."""
        year, sample = np.divmod(draws, self.samples)
        return np.asarray(self.rank[technology, sample] < np.append(self.counts[:, technology], 0)[year, None])

    def phases_of(self, technology: int, draws: Array) -> Array:
        return np.asarray(self.phase[technology, draws % self.samples])


def _generator(seed: int, *names: Hashable) -> np.random.Generator:
    """A stream of its own for each use, so that no grid, technology or further sample shifts another's numbers."""
    digest = hashlib.sha256("\0".join(map(str, names)).encode(errors="backslashreplace")).digest()
    return np.random.default_rng([seed, int.from_bytes(digest[:16], "big")])
