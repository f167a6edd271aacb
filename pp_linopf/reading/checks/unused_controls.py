"""What is marked controllable, for the warning of a study that dispatches nothing."""

from collections.abc import Collection

from pp_linopf.reading.network import Case

_DISPATCHABLE = ("sgen", "gen", "load", "storage", "trafo", "trafo3w", "shunt", "dcline")


def controllable_tables(case: Case, but: Collection[str] = ()) -> list[str]:
    """The tables with a controllable row in service that none of the followed controllers moves."""
    outputs = () if case.grid.controllers is None else case.grid.controllers.wiring.outputs
    moved = {(own.table, own.label) for own in outputs if own.controller is not None}
    names = []
    for table in (case.tables[name] for name in _DISPATCHABLE if name not in but):
        marked = table.labels[table.flags("controllable", False) & table.live]
        if any((table.name, label) not in moved for label in marked.tolist()):
            names.append(table.name)
    return names
