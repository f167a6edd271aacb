"""Sizing and siting."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_linopf as lo
from benchmarks import cases
from tests.helpers import Rerun, assert_exact, assert_unchanged, fails, random_net, solved

DEMAND, SUN = np.array([0.5, 0.7, 0.8, 1.0]), np.array([0.0, 0.9, 0.6, 0.0])
PRICES = {"pv_eur_per_mw": 100.0, "storage_eur_per_mw": 20.0, "storage_eur_per_mwh": 10.0}


@pytest.fixture
def net():
    net = random_net(1, buses=6, sgens=0)
    pp.create_poly_cost(net, 0, "ext_grid", 50.0, cp2_eur_per_mw2=6.0)
    return net


def size(net, bus=5, loss_weight=None, self_sufficiency=None, **sizes):
    candidates = lo.Candidates([bus], SUN, **sizes, **PRICES)
    return lo.run_sizing(net, cases.scaled_profiles(net, DEMAND, SUN), candidates, 2.0, loss_weight, self_sufficiency)


@pytest.mark.slow
def test_pv_against_a_grid_search_over_runpp(net):
    before = copy.deepcopy(net)
    result = size(net, pv_mw=(0, 6), loss_weight=0.7)
    assert_unchanged(net, before)
    pp.create_sgen(net, 5, 0.0)
    runpp = Rerun()

    def lost(pv_mw):
        total = 0.0
        for demand, sun in zip(DEMAND, SUN, strict=True):
            net.load["scaling"], net.sgen["p_mw"] = demand, sun * pv_mw
            runpp(net)
            total += net.res_line.pl_mw.sum()
        return total

    grid, base = np.arange(0, 1.6, 0.1), lost(0.0)
    values = [0.7 * lost(pv_mw) / base + 0.3 * pv_mw / 6 for pv_mw in grid]
    assert 0 < result.sizes.pv_mw[5] == pytest.approx(grid[np.argmin(values)], abs=0.06)
    assert min(values) - 2e-3 < result.objective <= min(values) + 1e-9


@pytest.mark.slow
def test_storage_against_a_grid_search(net):
    result = size(net, pv_mw=4.0, storage_mw=(0, 3), storage_mwh=(0, 8))
    power, energy = result.sizes.loc[5, ["storage_mw", "storage_mwh"]]
    assert 0 < power <= energy < 8
    assert result.investment_eur == pytest.approx(400 + 20 * power + 10 * energy)
    grid = [
        size(net, pv_mw=4.0, storage_mw=mw, storage_mwh=mwh).objective
        for mw in (0.4, 0.8, 1.2, 1.6)
        for mwh in (1.0, 2.0, 3.0, 4.0)
    ]
    assert min(grid) * 0.995 < result.objective <= min(grid) + 1e-6
    assert_exact(net, result)
    built = solved(net, result, 1)
    assert [built.sgen.p_mw[0], built.storage.max_e_mwh[0]] == pytest.approx([3.6, energy])
    assert result["res_storage", "soc_percent"][0].max() == pytest.approx(100, abs=1e-3)
    assert len(pp.from_json_string(pp.to_json(built)).storage) == 1


def test_more_self_sufficiency_never_costs_less(net):
    sizes = {"pv_mw": (0, 8), "storage_mw": (0, 4), "storage_mwh": (0, 12)}
    results = [size(net, loss_weight=0.0, self_sufficiency=ratio, **sizes) for ratio in (0.0, 0.3, 0.6, 0.9)]
    assert results[0].investment_eur == 0 and (np.diff([result.investment_eur for result in results]) > 0).all()
    imported = results[2]["res_ext_grid", "p_mw"].clip(lower=0).sum().sum()
    assert (
        1 - imported / results[2]["res_load", "p_mw"].sum().sum()
        == pytest.approx(0.6, abs=1e-6)
        == results[2].self_sufficiency
    )
    with pytest.raises(lo.Infeasible, match="self_sufficiency = 0.9"):
        size(net, self_sufficiency=0.9, pv_mw=(0, 8))


def test_existing_units_keep_their_labels_and_profiles(net):
    pp.create_sgen(net, 2, 0.5, index=7)
    pp.create_storage(net, 3, 0.1, 9.0, soc_percent=10.0, index=4)
    result = size(net, pv_mw=1.0, storage_mw=0.2, storage_mwh=0.5)
    assert result["res_sgen", "p_mw"].loc[1].to_dict() == pytest.approx({7: 0.45, 8: 0.9})
    assert result["res_storage", "soc_percent"].columns.tolist() == [4, 5]
    assert_exact(net, result)


@pytest.mark.parametrize(("buses", "n_sites"), [(range(4, 34, 3), 3), (range(2, 34), 2)])
@pytest.mark.slow
def test_genetic_search_finds_the_exhaustive_optimum(buses, n_sites):
    net = cases.get("case33bw")
    arguments = (
        net,
        cases.scaled_profiles(net, DEMAND[1:3], SUN[1:3]),
        lo.Candidates(buses, SUN[1:3], (0, 1.5), **PRICES),
        n_sites,
    )
    every, genetic = (
        lo.run_siting(*arguments, method, step_h=1.0, loss_weight=0.8) for method in ("exhaustive", "genetic")
    )
    assert genetic.ranking.buses[0] == every.ranking.buses[0] == tuple(every.sizes.index)
    assert len(genetic.ranking) < len(every.ranking) and np.isnan(genetic.gap)
    ranking = every.ranking
    beaten = [
        ((ranking.investment_eur < row.investment_eur) & (ranking.losses_mwh < row.losses_mwh)).any()
        for row in ranking.itertuples()
    ]
    assert not (ranking.on_front & beaten).any() and ranking.on_front[0] and ranking.objective.is_monotonic_increasing
    assert_exact(net, genetic)


@pytest.mark.filterwarnings("ignore:.*has no columns")
def test_infeasible_sites_rank_last():
    net = cases.get("case33bw")
    result = lo.run_siting(
        net,
        {("load", "p_mw"): pd.DataFrame(index=[0])},
        lo.Candidates([18, 6], [1.0], 4.0),
        step_h=1.0,
        loss_weight=1.0,
    )
    assert result.ranking.buses.tolist() == [(6,), (18,)] and result.ranking.objective[1] == np.inf


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"buses": [99]}, "bus 99"),
        ({"buses": []}, "empty"),
        ({"pv_profile": [1.0]}, "pv_profile"),
        ({"pv_mw": (2, 1)}, "pv_mw"),
        ({"storage_mw": 1.0}, "storage_mwh"),
        ({"pv_mw": 0}, "all sizes"),
        ({"pv_eur_per_mw": np.nan}, "pv_eur_per_mw"),
    ],
)
def test_bad_candidates(net, options, text):
    candidates = lo.Candidates(**{"buses": [5], "pv_profile": SUN, "pv_mw": 1.0} | options)
    fails(
        net,
        lo.InvalidInput,
        text,
        study=lo.run_sizing,
        profiles=cases.scaled_profiles(net, DEMAND, SUN),
        candidates=candidates,
        step_h=1.0,
    )
