"""How much work a search has done. Unlike the clock, this count ends it at the same plan on every machine.

A hundred thousand units take about a second.
"""

_A_POWER_FLOW, _A_PROGRAM, _AN_ENTRY, _A_ROUGH_ENTRY = 900, 300, 1, 3


def of_power_flows(nodes: int, steps: int = 1) -> float:
    """Most of it is for reading the built net."""
    return _A_POWER_FLOW + nodes * (1 + steps / 10)


class Effort:
    def __init__(self) -> None:
        self.spent = 0.0

    def add_power_flows(self, nodes: int, steps: int = 1) -> None:
        self.spent += of_power_flows(nodes, steps)

    def add_program(self, entries: int, is_rough: bool) -> None:
        self.spent += _A_PROGRAM + (_A_ROUGH_ENTRY if is_rough else _AN_ENTRY) * entries
