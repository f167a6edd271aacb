"""Refusing at once what is too large for the memory, with what helps."""

from pandapower.auxiliary import pandapowerNet

from pp_linopf.memory import TooLarge, refuse_unless_it_fits
from pp_linopf.reading.network import Case, read_net
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.timeseries.horizon import Horizon

MOST_RESULT_VALUES = 2_000_000_000
"""As many numbers as fill 16 GB."""

_COLUMNS_PER_ROW = 8
"""Roughly how many result columns a bus, a branch or a unit has, on average."""

_VALUES_PER_BUS = 8
"""The least that a study holds of a bus at a step: its voltage and its branch's currents, and their excesses."""

FEWER_STEPS = "Give it fewer steps, such as the critical_steps or typical days with weights"
WITH_KEEP = "Pass keep=[] for the summary, the extremes and the study's own tables, or keep=[...] for a few columns too"


def check_result_size(case: Case, points: int, what: str, cure: str = "Ask for fewer at a time") -> None:
    grid = case.grid
    rows = grid.nodes + len(grid.branches.start) + sum(len(units.node) for units in grid.units.values())
    if (values := points * rows * _COLUMNS_PER_ROW) > MOST_RESULT_VALUES:
        raise TooLarge(
            f"{what}: {points:,} operating points of this net would take about {8 * values / 1e9:,.0f} GB. {cure}"
        )


def values_a_step(net: pandapowerNet, horizon: Horizon) -> int:
    return _VALUES_PER_BUS * Tables(net)["bus"].size + sum(own.size for own in horizon.compact.values())


def check_horizon_size(net: pandapowerNet, horizon: Horizon, points_a_step: int, cure: str) -> None:
    """For steps that are to be held all at once, before their profiles are expanded."""
    steps, values = len(horizon.steps), values_a_step(net, horizon)
    # The net is read for an exact count only where a rough one, which leaves out the branches, comes within 1 %.
    if points_a_step * steps * values > MOST_RESULT_VALUES / 100:
        one_step = read_net(net, horizon.moment(0), optimise=False, quiet=True)
        check_result_size(one_step, points_a_step * steps, "profiles", cure)
    refuse_unless_it_fits(
        max(points_a_step, 1) * steps * values, f"profiles: {steps:,} steps of this net at once", cure
    )
