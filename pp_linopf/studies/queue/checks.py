"""The states of the grid in which a request must keep its limits, each as a grid with those limits.

- `LIMITS`: the net's own, with the earlier connections in place.
- `OWN_CHANGE`: the voltage change when this connection alone comes or goes.
- `JOINT_CHANGE`: the same for all new connections of its direction at once. Those of the other direction are left out,
  since a new load must not hide what the plants do.
"""

from typing import NamedTuple

from pp_linopf.studies.queue.grants import Directions

LIMITS, OWN_CHANGE, JOINT_CHANGE = "limits", "own change", "joint change"


class Check(NamedTuple):
    """The request goes in `direction`, and the earlier connections in their `directions`.

    With `after_reversal`, each battery has just gone the other way, and the tap changers start where that left them.
    """

    kind: str
    direction: int
    directions: Directions
    after_reversal: bool = False
