"""What `verify` returns. Stored verdicts name this module, so the class stays here."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Verification:
    """How a result fares under `runpp`. Errors are the largest over all elements and points.

    `ok` says that the power flow converged and that every limit holds within 1e-4 pu and 0.1 loading
    points. `violations` lists those that do not; with many points it has a column `step`. The object itself is
    true only if `ok` is, so that `if verify(net):` and `assert verify(net)` mean what they say. `checked` of the
    result's `points` were run, which is fewer only for a sample. Verdicts that earlier releases stored have None.
    """

    ok: bool
    violations: pd.DataFrame
    max_vm_error_pu: float
    max_va_error_degree: float
    max_loading_error_percent: float
    loss_error_percent: float
    checked: int | None = None
    points: int | None = None

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        count = f"checked={self.checked} of {self.points}, " if (self.points or 1) > 1 else ""
        return (
            f"Verification(ok={self.ok}, {count}violations={len(self.violations)}, "
            f"max_vm_error_pu={self.max_vm_error_pu:.2g}, loss_error_percent={self.loss_error_percent:.2g})"
        )
