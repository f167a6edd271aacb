"""Iterative linear DistFlow and its baselines."""

import pytest

import pp_linopf as lo
from benchmarks import cases
from tests.helpers import fails, losses, solved

PAPER = {"case33bw": (0.5, 1.2, 1.3), "case69": (0.4, 1.7, 1.6), "case85": (0.8, 2.8, 3.0)}
RADIAL = ["iterative_ldf", "piecewise_ldf", "quadratic_distflow", "socp"]


@pytest.mark.parametrize("name", PAPER)
def test_iterative_ldf_meets_the_papers_errors_in_three_passes(name):
    *errors, passes = cases.loss_errors(name, "iterative_ldf")
    assert all(error <= printed for error, printed in zip(errors, PAPER[name], strict=True))
    assert passes == 3


def test_baselines_rank_as_in_the_paper():
    models = ["iterative_ldf", "piecewise_ldf", "quadratic_distflow", lo.PiecewiseLDF(bounds="total")]
    errors = [cases.loss_errors("case33bw", model)[1] for model in models]
    assert errors == sorted(errors)
    assert cases.loss_errors("case33bw", lo.PiecewiseLDF(segments=20))[1] > cases.loss_errors("case33bw", "socp")[1]


@pytest.mark.parametrize("model", RADIAL)
@pytest.mark.quick_every(4)
def test_opf_with_reverse_flow_and_whole_positions_nears_the_exact_one(model):
    net = cases.add_substation(cases.market("case33bw", (18, 30), 2.0), (14,))
    net.sgen["min_p_mw"] = 1.5
    net.trafo["controllable"] = model == "socp"
    exact = lo.run_opf(net, objective="losses").objective
    lo.run_opf(net, model, "losses")
    assert net.res_line.p_from_mw[16] < -1 and net.res_trafo.tap_pos[0] % 1 == net.res_shunt.step[0] % 1 == 0
    assert losses(solved(net)) == pytest.approx(exact, rel=0.03)


@pytest.mark.parametrize("model", RADIAL)
def test_loops_are_refused(model):
    fails(cases.close_ties(cases.get("case33bw")), lo.InvalidInput, f"{model}.*radial.*line", model=model)


@pytest.mark.parametrize("model", RADIAL[:3])
def test_fictitious_losses_are_announced(model):
    with pytest.warns(lo.LinopfWarning, match="fictitious"):
        lo.run_opf(cases.OPF_SET["33 congested"](), model, "curtailment")


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (lo.IterativeLDF, {"segments": 0}),
        (lo.IterativeLDF, {"alpha": 0.5}),
        (lo.PiecewiseLDF, {"bounds": "rated"}),
        (lo.SOCP, {"penalty": -1}),
        (lo.LinDistFlow, {"sides": 3}),
    ],
)
def test_bad_options(model, options):
    with pytest.raises(lo.InvalidInput, match=next(iter(options))):
        model(**options)
