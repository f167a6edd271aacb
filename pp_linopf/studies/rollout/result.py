"""The result of a rollout, which builds any of its draws again from the seed."""

import copy
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arguments import count
from pp_linopf.connections.requests import horizon_of
from pp_linopf.engine.study import Study
from pp_linopf.errors import InvalidInput, collecting_warnings, listed, quoted
from pp_linopf.reading.edits import as_profiles, edited
from pp_linopf.reading.tables import Tables
from pp_linopf.results.plans import take_edited_tables
from pp_linopf.results.result import Result, failures_table
from pp_linopf.results.verify import Verification
from pp_linopf.studies.rollout.building import BuiltDraw, fingerprint
from pp_linopf.studies.rollout.draws import Draws
from pp_linopf.studies.rollout.fleet import FleetGrid
from pp_linopf.studies.rollout.forecast import Forecast
from pp_linopf.work.workers import Workers

Profiles = Mapping[tuple[str, str], pd.DataFrame]


_MOST_EXPORTED_DRAWS = 100_000
"""A longer table of `samples` would swamp a workbook. `save` keeps it whole."""


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class RolloutResult(Result):
    """What `run_rollout` found. Its `objective` is the number of grids that are expected to break by the last year.

    It has no result tables of power flows. `net_of` builds any draw as a net, for any other study.

    Attributes
    ----------
    risk : DataFrame
        A row for each `grid` and `year`: the `probability` of a broken limit, with its 95 % interval from `low` to
        `high`; the limit that breaks most often, in `limit_element`, `limit_index` and `limit`; whether the grid is
        `already_broken` without any new unit; its `customers`; and the `reason` if it has failed. With a catalogue it
        has `cost_mean_eur`, `cost_p10_eur`, `cost_p50_eur` and `cost_p90_eur`.
    fleet : DataFrame
        A row for each year: the `grids` that were studied and those that `failed`, the number that is
        `expected_broken`, and with a catalogue the same figures of the total cost.
    samples : DataFrame
        A row for each `grid`, `year` and `sample`: whether it is `broken`, the worst limit that was found and its
        `step`, and with a catalogue its `cost_eur`.
    failed : Series
        The reason for each grid that could not be read or solved.
    technologies : DataFrame
        That argument, as it was read.
    shares : DataFrame
        That argument, with the years in order.
    shapes : DataFrame or None
        That argument, with a column for each technology.
    seed : int
        That of the study.
    grids : DataFrame
        A row for each, with its `file` if it has one, and the `fingerprint` by which `net_of` knows its net.

    Examples
    --------
    >>> import pandas as pd
    >>> import pp_linopf as lo
    >>> cars = pd.DataFrame({"element": "load", "p_mw": 0.1}, ["car"])
    >>> result = lo.run_rollout(lo.networks.case33bw(), cars, pd.DataFrame({"car": [0.0, 0.9]}, [2025, 2040]))
    >>> result.risk.probability.tolist(), result.risk.limit.iloc[-1]
    ([0.0, 1.0], 'min_vm_pu')
    """

    risk: pd.DataFrame
    fleet: pd.DataFrame
    samples: pd.DataFrame
    failed: pd.Series
    technologies: pd.DataFrame
    shares: pd.DataFrame
    shapes: pd.DataFrame | None
    seed: int
    grids: pd.DataFrame

    def net_of(self, grid: Hashable, year: int, sample: int, net: pandapowerNet | None = None) -> pandapowerNet:
        """Build one draw as a pandapower net.

        Parameters
        ----------
        grid : str or int
            Its name, as in `risk`.
        year : int
            One of those in `shares`.
        sample : int
            From 0 on.
        net : pandapowerNet or None, default None
            That grid as it was studied. It is needed only if the result was stored, and the grid came from no file.

        Returns
        -------
        pandapowerNet
            A copy of the net, with a row for each new unit under its technology's name, at full power. Single-phase
            units are in the asymmetric tables. Each names its shape in the column `profile`.

        Raises
        ------
        InvalidInput
            If there is no such draw, or the net is missing or has changed since.

        Examples
        --------
        >>> import pandas as pd
        >>> import pp_linopf as lo
        >>> pv = pd.DataFrame({"element": "sgen", "p_mw": 0.1}, ["pv"])
        >>> result = lo.run_rollout({"a": lo.networks.case33bw()}, pv, pd.DataFrame({"pv": [0.25]}, [2030]))
        >>> len(result.net_of("a", 2030, 0).sgen)
        8
        """
        draw = self._draw(grid, year, sample, net)
        built: pandapowerNet = copy.deepcopy(draw.tables.net)
        take_edited_tables(built, edited(draw.tables, draw.edits), draw.edits)
        own = built.get("profiles")
        if (
            self.shapes is not None
            and isinstance(own, dict)
            and all(frame.index.equals(self.shapes.index) for frame in own.values() if len(frame))
        ):
            own["rollout"] = self.shapes.copy()  # So that `profiles_from_shapes` finds them beside SimBench's.
        return built

    def profiles_of(
        self, grid: Hashable, year: int, sample: int, profiles: Profiles | None = None, net: pandapowerNet | None = None
    ) -> dict[tuple[str, str], Any]:
        """The profiles for the net of one draw.

        Parameters
        ----------
        grid, year, sample, net
            As for `net_of`.
        profiles : dict or None, default None
            The grid's own profiles. None takes those of the study, which a stored result no longer has.

        Returns
        -------
        dict
            Those profiles, with the power of each new unit at each step, for `run_pf_series` or any other study. Pass
            that `run_control=True` and any `charging` too, to get the power flows of the rollout.

        Raises
        ------
        InvalidInput
            As for `net_of`, or if the profiles do not fit the net or the shapes.

        Examples
        --------
        >>> import pandas as pd
        >>> import pp_linopf as lo
        >>> pv, shares = pd.DataFrame({"element": "sgen", "p_mw": 0.1}, ["pv"]), pd.DataFrame({"pv": [0.25]}, [2030])
        >>> result = lo.run_rollout({"a": lo.networks.case33bw()}, pv, shares, shapes=pd.DataFrame({"pv": [0.5, 1.0]}))
        >>> result.profiles_of("a", 2030, 0)["sgen", "p_mw"].shape
        (2, 8)
        """
        draw = self._draw(grid, year, sample, net)
        plain = draw.tables.net
        if profiles is None and self._fleet is not None:
            profiles = self._fleet[grid].profiles_of(plain)
        elif profiles is None and self.grids.at[grid, "has_profiles"]:
            raise InvalidInput("a stored rollout does not keep the profiles of its grids: pass them as profiles")
        named = self._forecast.named_shapes(plain)
        with collecting_warnings():  # The study gave them.
            horizon = horizon_of(Study(plain, "successive"), profiles, None, None, None, named and named.steps)
            horizon = draw.horizon(horizon, self._forecast.shapes_at(horizon.steps, named))
        # A study over steps needs some profile to tell them by, even where nothing varies.
        return as_profiles(edited(draw.tables, draw.edits), horizon, profiles) or _constant(plain, horizon.steps)

    def _draw(self, grid: Hashable, year: Any, sample: Any, net: pandapowerNet | None) -> BuiltDraw:
        if not isinstance(grid, Hashable) or grid not in self.grids.index:
            raise InvalidInput(f"the rollout has no grid {quoted(grid)}, but {listed(map(repr, self.grids.index))}")
        if grid in self.failed.index:
            raise InvalidInput(f"grid {grid} has no draws, since it failed: {self.failed[grid]}")
        if not isinstance(year, Hashable) or year not in self.shares.index:
            raise InvalidInput(f"the rollout has no year {quoted(year)}, but {listed(self.shares.index)}")
        sample, file = count("sample", sample, 0, len(self.samples.index.levels[2]) - 1), self.grids.at[grid, "file"]  # type: ignore[attr-defined]
        if net is None and self._fleet is None and file is None:
            raise InvalidInput(f"a stored rollout does not keep the net of grid {grid}: pass it as net")
        with collecting_warnings():  # The study gave them.
            if net is None:
                net = (FleetGrid(grid, Path(str(file)), None) if self._fleet is None else self._fleet[grid]).net()
            draws = Draws.of(tables := Tables(net), grid, self._forecast, sample + 1)
        if fingerprint(tables, draws) != self.grids.at[grid, "fingerprint"]:
            raise InvalidInput(f"the net of grid {grid} is not as it was in the study: pass that one as net")
        return BuiltDraw(tables, self._forecast, draws, self.shares.index.tolist().index(year) * draws.samples + sample)

    @property
    def _forecast(self) -> Forecast:
        return Forecast(self.technologies, self.shares, self.shapes, self.seed)

    @property
    def _fleet(self) -> dict[Hashable, FleetGrid] | None:
        """The user's nets and profiles. They are no part of what is stored."""
        return vars(self).get("_given_fleet")

    @property
    def _series_options(self) -> dict[str, Any]:
        return dict(vars(self)["_given_options"])

    def __getstate__(self) -> dict[str, Any]:
        return {name: own for name, own in vars(self).items() if name != "_given_fleet"}

    def _verified(self, nets: Any, sample: int | None, workers: Workers) -> Verification:
        from pp_linopf.studies.rollout.verifying import verified

        return verified(self, nets, sample, workers)

    @property
    def extremes(self) -> pd.DataFrame:
        """A rollout has none. Those of one draw are in the result of `run_pf_series` for its `net_of`.

        Raises
        ------
        InvalidInput
            Always.
        """
        raise InvalidInput("a rollout keeps no power flows: run run_pf_series on a draw's net_of and profiles_of")

    def summary(self) -> pd.Series:
        last, is_broken = self.fleet.iloc[-1], self.risk["already_broken"].to_numpy()[:: len(self.fleet)]
        figures = {"grids": len(self.grids), "failed": len(self.failed), "already_broken": int(is_broken.sum())}
        figures |= {"samples": len(self.samples.index.levels[2]), "last_year": int(self.fleet.index[-1])}  # type: ignore[attr-defined]
        return pd.Series(figures | last.drop(["grids", "failed"]).to_dict(), dtype=object)

    def _own_tables(self) -> dict[str, pd.DataFrame]:
        tables = {"risk": self.risk, "fleet": self.fleet, "technologies": self.technologies, "shares": self.shares}
        tables |= {"samples": self.samples} if len(self.samples) <= _MOST_EXPORTED_DRAWS else {}
        return tables | failures_table(self.failed)

    def _summary(self) -> dict[str, Any]:
        return {"grids": len(self.grids), "expected_broken": self.objective, "failed": len(self.failed)}


def _constant(net: pandapowerNet, steps: pd.Index) -> dict[tuple[str, str], pd.DataFrame]:
    table = next(Tables(net)[name] for name in ("load", "asymmetric_load") if len(net[name]))
    return {
        (table.name, "scaling"): pd.DataFrame(
            np.tile(table.numbers("scaling", 1.0), (len(steps), 1)), steps, table.index
        )
    }
