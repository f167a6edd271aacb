"""Which sites for PV and storage promise most, by the losses that they would save."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pp_linopf.arrays import Array
from pp_linopf.studies.sizing.planner import Plan, Planner

SiteSet = tuple[int, ...]
"""Positions among the candidate buses, in rising order."""


class LossSensitivity:
    """Which sites promise most, without a sizing. It only decides the order in which sets are tried.

    A plant that feeds in P at a bus earns the nodal price there. Its own flow adds losses of R P², where R is the
    resistance from the slack, and that keeps a large plant away from the far end of a feeder. Voltages are taken as
    1 pu, and loops as open.
    """

    def __init__(self, planner: Planner, size: int) -> None:
        sites, grid = planner.sites, planner.sites.base.grid
        self.planner, self.size, self.tree = planner, size, grid.tree
        self.nodes = grid.buses.node[pd.Index(grid.buses.labels).get_indexer(pd.Index(sites.buses))]
        self.r = np.maximum(grid.branches.z.real[:1], 0.0)
        self.to_slack = self.tree.along(self.r, signed=False)[0, self.nodes]
        demand, self.counts = grid.given_demand().real, grid.counts
        self.marginal_losses = 2 * self._resistive_drop(demand)
        self.usual_output = self._usual_output(demand.sum(axis=1))

    def _resistive_drop(self, demand: Array) -> Array:
        """The sum of R·P along the path from the slack, by step and candidate. `demand` is steps x nodes."""
        return self.tree.along(self.r * self.tree.below(demand), signed=False)[:, self.nodes]

    def _shared_resistance(self, site: int) -> Array:
        """The resistance that each candidate's path to the slack has in common with this site's path."""
        return self._resistive_drop(1.0 * (np.arange(self.tree.size) == self.nodes[site])[None])[0]

    def _usual_output(self, demand: Array) -> Array:
        """The feed-in of a site that is sized for its share of the peak, and whose storage evens out the demand."""
        sites = self.planner.sites
        pv_mw, storage_mw = np.clip(np.abs(demand).max() / self.size, sites.low[:2], sites.high[:2])
        above_mean = (demand - demand.mean()) / self.size
        return np.asarray(pv_mw * sites.sun + np.clip(above_mean, -storage_mw, storage_mw) * sites.has_storage)

    def first_set(self) -> SiteSet:
        """One site after the other, each where it saves most of the losses that the earlier ones have left."""
        output, counted = self.usual_output, self.usual_output * self.counts
        saved = counted @ self.marginal_losses - counted @ output * self.to_slack
        chosen: list[int] = []
        for _ in range(self.size):
            chosen.append(int(np.argmax(saved)))
            saved -= 2 * (counted @ output) * self._shared_resistance(chosen[-1])
            saved[chosen[-1]] = -np.inf
        return tuple(sorted(chosen))

    def moves(self, chosen: SiteSet, plan: Plan | None) -> Iterator[SiteSet]:
        """The sets that differ from `chosen` in one site, the most promising first. `plan` is its sizing, if any."""
        shared = np.array([self._shared_resistance(site) for site in chosen])
        outputs = np.outer(self.usual_output, np.ones(self.size))
        if plan is not None and np.isfinite(nodal := plan.optimum.points["price"].real).all():
            # Nodal prices also reflect binding limits. A site at which nothing was built keeps the usual output.
            outputs = np.where(plan.sizes.any(axis=0), plan.output_mw, outputs)
            prices = nodal[:, self.nodes]
            loss_price = np.abs(nodal[:, self.tree.roots]).mean(axis=1) + self.planner.spec.weights.get("losses", 0.0)
        else:
            prices, loss_price = self.marginal_losses - 2 * outputs @ shared, np.ones(len(outputs))
        earned, own = outputs.T * self.counts @ prices, (np.arange(self.size), list(chosen))
        between = self.to_slack + self.to_slack[list(chosen), None] - 2 * shared
        gain = earned - earned[own][:, None] - (loss_price * self.counts @ outputs**2)[:, None] * between
        for move in np.argsort(-gain, axis=None, kind="stable").tolist():
            old, new = divmod(move, len(self.nodes))
            if new not in chosen:
                yield moved(chosen, chosen[old], new)


def moved(chosen: SiteSet, old: int, new: int) -> SiteSet:
    return tuple(sorted({*chosen, new} - {old}))
