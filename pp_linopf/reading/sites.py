"""The sites at which PV and storage may be built, as the user gives them. Pickles look for this class here."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

Size = float | tuple[float, float]


@dataclass(frozen=True, eq=False)
class Candidates:
    """What `run_sizing` and `run_siting` may build, where, and at which price.

    A size is a fixed number, or a `(min, max)` pair to choose from. It applies at each bus. Give the prices for the
    period that is simulated, and not for the life of the units. The study checks these values, and raises
    `InvalidInput` if one is wrong.

    Parameters
    ----------
    buses : list
        The candidate buses, by label or unique name.
    pv_profile : list, Series or None, default None
        The output of one MW of PV at each time step, in MW. It is needed if PV may be built.
    pv_mw : float or pair of floats, default 0.0
        The peak power of the PV, in MW.
    storage_mw : float or pair of floats, default 0.0
        The power of the storage, in MW.
    storage_mwh : float or pair of floats, default 0.0
        Its energy capacity, in MWh.
    pv_eur_per_mw : float, default 0.0
        The price of PV, in EUR for each MW.
    storage_eur_per_mw : float, default 0.0
        The price of storage power, in EUR for each MW.
    storage_eur_per_mwh : float, default 0.0
        The price of storage capacity, in EUR for each MWh.
    efficiency_percent : float, default 95.0
        The efficiency of the storage, in percent, for charging and for discharging each.

    Examples
    --------
    >>> import pp_linopf as lo
    >>> candidates = lo.Candidates([6, 18], storage_mw=(0, 1), storage_mwh=(0, 4), storage_eur_per_mwh=30.0)
    >>> candidates.storage_mwh
    (0, 4)
    """

    buses: Sequence[Any]
    pv_profile: Any = None
    pv_mw: Size = 0.0
    storage_mw: Size = 0.0
    storage_mwh: Size = 0.0
    pv_eur_per_mw: float = 0.0
    storage_eur_per_mw: float = 0.0
    storage_eur_per_mwh: float = 0.0
    efficiency_percent: float = field(default=95.0, kw_only=True)
