"""Every cell of the manual's table of studies against options.

The oracle of a cell is the same question asked without that option, from inputs that are written out by hand. Each
answer that has operating points is also checked with `runpp`.
"""

import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import DiscreteTapControl

import pp_linopf as lo
from tests.combinations.nets import (
    as_it_stands,
    as_periods,
    at_rows,
    day,
    moved_open_point,
    ring,
    with_battery,
)
from tests.helpers import CABLE

MANUAL = Path(__file__).parents[2] / "docs" / "guides" / "combining.md"

pytestmark = pytest.mark.filterwarnings("ignore:.*(at (its|their) set points? although controllable|runpp_3ph drops)")


class Recipe(NamedTuple):
    """How to call a study, the figures to compare, and how those of separate runs make up those of one."""

    run: Callable
    figures: Callable
    combined: Callable = np.sum
    most_sun: float = 2.0


def candidates(profiles):
    return lo.Candidates([6], np.full(len(profiles["sgen", "p_mw"]), 0.5), pv_mw=0.4)


def lowest_critical_voltage(net, profiles, **options):
    net.bus["min_vm_pu"] = 0.99
    steps = lo.critical_steps(net, profiles, **options)
    return lo.run_pf_series(net, profiles, **options).res_bus.vm_pu.loc[steps, 7].min()


def rollout_of_plants(net, profiles, **options):
    plants, shares = pd.DataFrame({"element": "sgen", "p_mw": 1.0}, ["pv"]), pd.DataFrame({"pv": [0.2, 0.6]}, [1, 2])
    return lo.run_rollout(net, plants, shares, profiles, samples=3, **options)


def yearly_losses_of_a_plan(net, profiles, **options):
    """In MWh over the steps. The cable is too dear to be built."""
    cable = pd.DataFrame([{"measure": "replace_line", "std_type": CABLE, "cost_eur_per_km": 1e9}])
    net.bus[["min_vm_pu", "max_vm_pu"]], net.storage = (0.9, 1.1), net.storage.iloc[:0]
    result = lo.run_reinforcement(
        net, cable, profiles, loss_eur_per_mwh=1, interest_percent=0, lifetime_years=1, **options
    )
    assert lo.verify(net, result).ok
    return result.yearly_costs_eur * lo.run_pf_series(net, profiles, **options).summary()["hours"] / 8760


def objective(result):
    return result.objective


# Sizes and open points are held here, since separate runs would each choose their own. `test_periods.py` frees them.
RECIPES = {
    "run_pf_series": Recipe(lo.run_pf_series, lambda result: result.losses_mwh),
    "run_pf_series_3ph": Recipe(lo.run_pf_series_3ph, lambda result: result.losses_mwh),
    "critical_steps": Recipe(lowest_critical_voltage, float, np.min),
    "run_multiperiod": Recipe(lo.run_multiperiod, objective),
    "run_multiperiod_3ph": Recipe(lo.run_multiperiod_3ph, objective),
    "run_curtailment": Recipe(lo.run_curtailment, lambda result: (result.objective, result.losses_mwh), most_sun=8.0),
    "run_hosting_capacity": Recipe(
        lambda net, profiles, **options: lo.run_hosting_capacity(net, [3, 7], profiles=profiles, **options),
        lambda result: result.capacity.p_mw,
        np.min,
    ),
    "run_operating_envelopes": Recipe(
        lambda net, profiles, **options: lo.run_operating_envelopes(net, [3, 7], profiles, "equal", **options),
        objective,
    ),
    "run_capability_areas": Recipe(
        lambda net, profiles, **options: lo.run_capability_areas(net, profiles, n_points=4, **options),
        lambda areas: max(area.points.p_mw.max() for area in areas.values()),
        np.max,
    ),
    "run_contingencies": Recipe(
        lambda net, profiles, **options: lo.run_contingencies(
            net, {"line": [1, 4]}, False, profiles=profiles, **options
        ),
        lambda result: result.cases.lost_mw,
        np.max,
    ),
    "run_reconfiguration": Recipe(
        lambda net, profiles, **options: lo.run_reconfiguration(
            net, "cost", max_switching=0, profiles=profiles, **options
        ),
        objective,
    ),
    "run_sizing": Recipe(
        lambda net, profiles, **options: lo.run_sizing(net, profiles, candidates(profiles), **options), objective
    ),
    "run_siting": Recipe(
        lambda net, profiles, **options: lo.run_siting(net, profiles, candidates(profiles), **options), objective
    ),
    "run_reinforcement": Recipe(yearly_losses_of_a_plan, float),
    "run_connections": Recipe(
        lambda net, profiles, **options: lo.run_connections(
            net, pd.DataFrame({"p_mw": [50.0], "bus": 7}), profiles, **options
        ),
        lambda result: result.offers.firm_mw,
        np.min,
    ),
    "run_rollout": Recipe(rollout_of_plants, lambda result: result.samples.broken.to_numpy() + 1, np.max),
    "compare_models": Recipe(
        lambda net, profiles, **options: lo.compare_models(net, "successive", profiles, **options),
        lambda table: table[["objective", "true_objective"]].iloc[0],
    ),
}


def weights(net, profiles):
    return (net, profiles, {"weights": [3, 1, 1, 2]}), [(ring(), at_rows(profiles, [0, 0, 0, 1, 2, 3, 3]))]


def periods(net, profiles):
    separate = [(with_battery(ring()), at_rows(profiles, rows)) for rows in ([0, 1], [0, 1], [2, 3])]
    return (with_battery(net), as_periods(profiles, ["winter", "summer"]), {"weights": [2, 1]}), separate


def units_out_of_service(net, profiles):
    is_on = np.array([True, False, False, True])
    by_hand = profiles | {("load", "scaling"): profiles["load", "scaling"].copy()}
    by_hand["load", "scaling"][4] *= is_on
    return (net, profiles | {("load", "in_service"): pd.DataFrame({4: is_on})}, {}), [(ring(), by_hand)]


def switching_states(net, profiles):
    states = moved_open_point(4, at=[1, 2])
    separate = [(as_it_stands(net, states, rows[0]), at_rows(profiles, rows)) for rows in ([0, 3], [1, 2])]
    return (net, profiles | states, {}), separate


def charging(net, profiles):
    """The bus needs all that its charger gives, so a schedule and charging on arrival come to the same."""
    bus = pd.DataFrame({"load": [4], "arrival": [1], "departure": [3], "e_mwh": [1.2], "max_p_mw": [0.6]})
    scaling = profiles["load", "scaling"]
    p_mw, q_mvar = scaling * net.load.p_mw, scaling * net.load.q_mvar
    p_mw[4] += [0.0, 0.6, 0.6, 0.0]
    by_hand = profiles | {("load", "scaling"): scaling * 0 + 1, ("load", "p_mw"): p_mw, ("load", "q_mvar"): q_mvar}
    return (net, profiles, {"charging": bus}), [(ring(), by_hand)]


def run_control(net, profiles):
    """The band is out of reach, so the tap goes to its end stop at the first step, and stays there."""
    by_hand = ring()
    net.trafo["tap_min"] = -1
    DiscreteTapControl(net, 0, 1.15, 1.2)
    by_hand.trafo["tap_pos"] = solved_tap(as_it_stands(net, profiles, 0))
    assert by_hand.trafo.tap_pos[0] != 0
    return (net, profiles, {"run_control": True}), [(by_hand, profiles)]


def solved_tap(net):
    pp.runpp(net, run_control=True, numba=False)
    return net.trafo.tap_pos


OPTIONS = {
    "`weights`": (weights, "weights"),
    "Periods": (periods, "period"),
    "Units out of service": (units_out_of_service, "in_service"),
    "Switching states": (switching_states, "in_service.*one switching state"),
    "`charging`": (charging, "charging"),
    "`run_control`": (run_control, "DiscreteTapControl not followed"),
}


def cells():
    lines = re.search(r"^\| Study \|.*?\n\n", MANUAL.read_text(encoding="utf-8"), re.M | re.S)[0].strip().splitlines()
    header, _, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
    return [(row[0].strip("`"), *cell) for row in rows for cell in zip(header[1:], row[1:], strict=True)]


def test_the_table_has_every_study_that_takes_profiles():
    studies = [name for name in lo.__all__ if inspect.isfunction(getattr(lo, name))]
    over_steps = {name for name in studies if "step_h" in inspect.signature(getattr(lo, name)).parameters}
    assert {study for study, _, _ in cells()} == set(RECIPES) == over_steps - {"read_profiles"}
    assert len(cells()) == len(RECIPES) * len(OPTIONS)


@pytest.mark.quick_every(7)
@pytest.mark.parametrize(("study", "option", "promise"), cells())
def test_a_cell_agrees_with_its_oracle_or_is_refused_by_name(study, option, promise):
    recipe, (inputs_with, named) = RECIPES[study], OPTIONS[option]
    (net, profiles, options), separate = inputs_with(ring(), day(ring(), most_sun=recipe.most_sun))
    if study == "compare_models" and options.pop("run_control", False):
        net.user_pf_options = {"run_control": True}
    if promise in ("refused", "warns"):  # The tests turn warnings into errors.
        with pytest.raises(lo.InvalidInput if promise == "refused" else lo.LinopfWarning, match=named):
            recipe.run(net, profiles, step_h=1.0, **options)
        return
    result = recipe.run(net, profiles, step_h=1.0, **options)
    figures = [recipe.figures(recipe.run(*inputs, step_h=1.0)) for inputs in separate]
    assert np.asarray(recipe.figures(result)) == pytest.approx(recipe.combined(figures, axis=0), rel=1e-4)
    assert np.all(recipe.figures(result))
    if isinstance(result, lo.Result):
        verdict = lo.verify(net, result)
        assert verdict.max_vm_error_pu < 1e-6
        assert verdict.ok or study.startswith("run_pf_series")
