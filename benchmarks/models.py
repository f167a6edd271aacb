"""The papers' models over time, against the exact model and against themselves step by step."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import pp_linopf as lo
from benchmarks import cases
from benchmarks.harness import cpu_seconds, table

MODELS = (
    "lindistflow",
    "modified_distflow",
    "quadratic",
    "quadratic_distflow",
    "socp",
    "piecewise_ldf",
    "iterative_ldf",
)
NETS = {"MV": ("1-MV-rural--0-sw", 1.1), "LV": ("1-LV-rural3--2-sw", 1.05), "Tight MV": ("1-MV-rural--2-sw", 1.05)}
SAMPLE = slice(4, None, 16)
"""The steps that are also solved one by one."""

_ROUNDS = 3


def four_days(name: str) -> tuple[cases.Net, cases.Profiles]:
    """Of two parallel transformers one is off, since five of the models need a radial net."""
    code, max_vm_pu = NETS[name]
    net, profiles = cases.simbench_market(code, 4, max_vm_pu=max_vm_pu)
    net.trafo["in_service"] = net.trafo.index == net.trafo.index[0]
    return net, profiles


def _in_turns(study: Callable[[str], Any], rounds: int) -> dict[str, float]:
    """The median CPU time of each model. They take turns, so that a drift of the machine hits all alike."""
    times = [{model: cpu_seconds(partial(study, model)) for model in ("successive", *MODELS)} for _ in range(rounds)]
    return {model: float(np.median([each[model] for each in times])) for model in times[0]}


def _one_by_one(net: cases.Net, profiles: cases.Profiles, study: Callable[[cases.Net], Any]) -> list[Any]:
    twin, results = copy.deepcopy(net), []
    for step in next(iter(profiles.values())).index:
        for (name, column), frame in profiles.items():
            twin[name][column] = frame.loc[step]
        twin.sgen["max_p_mw"] = twin.sgen["p_mw"]
        results.append(study(twin))
    return results


def _series(net: cases.Net, profiles: cases.Profiles, model: str) -> Any:
    result = lo.run_pf_series(net, profiles, 0.25, model=model, progress=False)
    return result["res_bus", "vm_pu"], result["res_line", "loading_percent"]


def _errors(net: cases.Net, profiles: cases.Profiles, model: str) -> tuple[float, float, float]:
    """Of the objective against `run_opf`, of the series against `run_pf`, and of the series against the exact one."""
    sample = {key: frame.iloc[SAMPLE] for key, frame in profiles.items()}
    batch = lo.run_multiperiod(net, sample, 1.0, model, progress=False)
    alone = sum(result.objective for result in _one_by_one(net, sample, partial(lo.run_opf, model=model)))
    flows = [result["res_bus", "vm_pu"].iloc[0] for result in _one_by_one(net, sample, partial(lo.run_pf, model=model))]
    own, exact = (_series(net, profiles, name)[0].to_numpy() for name in (model, "successive"))
    return 100 * abs(batch.objective / alone - 1), np.abs(own[SAMPLE] - flows).max(), np.abs(own - exact).max()


def section() -> str:
    optimising, flowing, errors = [], [], []
    for name in NETS:
        net, profiles = four_days(name)
        optimising.append(_in_turns(partial(lo.run_multiperiod, net, profiles, 0.25, progress=False), _ROUNDS))
        flowing.append(_in_turns(partial(_series, net, profiles), 5 * _ROUNDS))
        errors.append({model: _errors(net, profiles, model) for model in MODELS})

    def ratios(times: list[dict[str, float]], model: str) -> list[float]:
        return [own[model] / own["successive"] for own in times]

    def worst(model: str, which: int) -> str:
        return f"{max(own[model][which] for own in errors):.1e}"

    dispatch = [(f"`{model}`", *ratios(optimising, model), worst(model, 0)) for model in MODELS]
    series = [(f"`{model}`", *ratios(flowing, model), worst(model, 1), worst(model, 2)) for model in MODELS]
    exact = [", ".join(f"{own['successive']:.2g}" for own in times) for times in (optimising, flowing)]
    nets = "; ".join(f"{name} is `{code}` up to {limit} pu" for name, (code, limit) in NETS.items())
    return "\n\n".join(
        [
            "## The papers' models over time",
            f"Four days of quarter hours, as CPU time on one thread. {nets}. The MV nets run on one transformer, so as "
            "to be radial. Only in the tight one do limits bind, so that `socp` must search for its penalty. Errors "
            "are the largest of the three nets.",
            f"`run_multiperiod` with curtailment and Q takes {exact[0]} s with `successive`. The table divides each "
            f"model's time by that. Its last column compares the cost of every {SAMPLE.step}th step with `run_opf`'s.",
            table(("Model", *NETS, "Cost against `run_opf`, %"), dispatch),
            f"`run_pf_series` takes {exact[1]} s with `successive`, and with each model this many times as long:",
            table(("Model", *NETS, "Voltage against `run_pf`, pu", "Voltage error, pu"), series),
        ]
    )
