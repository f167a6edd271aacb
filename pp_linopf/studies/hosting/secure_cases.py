"""The cases that are secure today, which no new connection may make insecure."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from pp_linopf.arrays import Array
from pp_linopf.engine.study import Study
from pp_linopf.errors import OutOfTime, collecting_warnings, listed, warn
from pp_linopf.reading.elements.faults import Fault
from pp_linopf.reading.timeseries.horizon import Horizon
from pp_linopf.studies.outages.all_cases import CaseSearch, in_service_at_any_step
from pp_linopf.studies.outages.outage import Outages
from pp_linopf.studies.outages.switchings import FaultName, SwitchingActions, faults_in


@dataclass(frozen=True)
class SecureCases:
    """`switchings` has, for each secure case, those that have been found for it so far. The rest are `not_secure`."""

    switchings: dict[FaultName, list[SwitchingActions]]
    not_secure: tuple[FaultName, ...]
    most_operations: float

    @staticmethod
    def of(study: Study, horizon: Horizon, buses: Sequence[Any], most_operations: float) -> "SecureCases":
        """By the verdicts of `run_contingencies`. It warns of the others that could matter to these `buses`."""
        faults = faults_in(in_service_at_any_step(study.net, horizon))
        with collecting_warnings():  # They are about the net, and the study of the intact grid gives its own.
            search = CaseSearch(study, horizon, most_operations, restore=True, exhaustive=False)
            rows = dict(zip(faults, search.worst_rows(list(faults.values())), strict=True))
            if study.backend.out_of_time:
                raise OutOfTime("time_limit_s ran out before the cases that are secure today were found")
            not_secure, outages = tuple(name for name, row in rows.items() if row.reason), search.outages_at(None)
            relevant = [name for name in not_secure if not _is_spur_elsewhere(outages, faults[name], buses)]
        if relevant:
            warn(
                f"{listed(f'{table} {label}' for table, label in relevant)}: not secure even today, so n_minus_1 asks "
                "nothing of these cases, and no size is firm against them. run_contingencies says why"
            )
        switchings = {
            name: [frozenset(change[:3] for change in row.changes if change[3] == "restore")]
            for name, row in rows.items()
            if not row.reason
        }
        return SecureCases(switchings, not_secure, most_operations)

    def copy(self) -> "SecureCases":
        return replace(self, switchings={name: list(own) for name, own in self.switchings.items()})

    def learn(self, other: "SecureCases") -> None:
        for name, known in self.switchings.items():
            known += [own for own in other.switchings[name] if own not in known]


def _is_spur_elsewhere(outages: Outages, fault: Fault, buses: Sequence[Any]) -> bool:
    """Whether the fault cuts off load that no switching can reach, but none of these buses."""
    if not outages.has_source(outage := outages.protection.isolate([fault])):
        return False
    reachable = outages.switchable_after(outage)[0].case.grid
    nodes: Array = reachable.buses.nodes_of(buses)
    return any(lost.any() for lost in outages.customers.lost(reachable, None).values()) and bool((nodes >= 0).all())
