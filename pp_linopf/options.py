"""The option strings of the public functions, as types, so that an editor can complete them."""

from typing import Literal

ModelName = Literal[
    "successive", "lindistflow", "modified_distflow", "iterative_ldf", "piecewise_ldf", "quadratic_distflow", "socp",
    "exact_branch_flow", "rectangular", "quadratic", "analytical",
]  # fmt: skip
ObjectiveTerm = Literal["cost", "losses", "voltage_deviation", "curtailment", "switching", "redispatch"]

SolverName = Literal["highs", "piqp", "clarabel", "pyomo:scip"] | str
"""Any name may follow "pyomo:", so this one cannot be a closed list."""

Taps = Literal["discrete", "continuous"]
OnFailure = Literal["raise", "skip"]
BrokenLimits = Literal["stop", "tolerate"]
ConnectionKind = Literal["generation", "load"]
ConnectedElement = Literal["sgen", "load", "storage"]
RolledOutElement = Literal["sgen", "load"]
GrantKind = Literal["firm", "flexible", "reinforced"]
CosPhiMode = Literal["underexcited", "overexcited"]
ConnectionPhase = Literal["a", "b", "c", "abc"]
CurtailmentRule = Literal["optimal", "pro_rata", "lifo"]
Fairness = Literal["proportional", "equal", "total"]
ReconfigurationMethod = Literal["search", "miqp", "misocp"]
ReinforcementMethod = Literal["optimal", "rules"]
SitingMethod = Literal["auto", "exhaustive", "genetic"]
AreaDirections = Literal["adaptive", "rays"]
AreaMethod = Literal["auto", "direct", "two_step"]
ModelStart = Literal["setpoints", "analytical"]
SegmentBounds = Literal["downstream", "total"]
Across = Literal["max", "min", "sum", "mean"]
ControllableTable = Literal[
    "sgen", "gen", "load", "storage", "asymmetric_sgen", "trafo", "trafo3w", "shunt", "ext_grid", "dcline", "switch",
    "line",
]  # fmt: skip
