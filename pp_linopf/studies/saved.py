"""Results from their files."""

from typing import Any

from pp_linopf.results.archive.loading import load
from pp_linopf.results.result import Result
from pp_linopf.studies.capability.run import CapabilityAreas, CapabilityResult
from pp_linopf.studies.curtailment.run import CurtailmentResult
from pp_linopf.studies.envelopes.run import EnvelopeResult
from pp_linopf.studies.hosting.run import HostingResult
from pp_linopf.studies.multiperiod.run import MultiperiodResult
from pp_linopf.studies.outages.run import ContingencyResult, RestorationResult
from pp_linopf.studies.pf_series.run import SeriesResult
from pp_linopf.studies.reconfiguration.run import ReconfigurationResult
from pp_linopf.studies.setpoint.run import SetpointResult
from pp_linopf.studies.siting.run import SitingResult
from pp_linopf.studies.sizing.run import SizingResult
from pp_linopf.writing import PathLike, as_path

_CLASSES: tuple[type, ...] = (
    Result, CapabilityAreas, CapabilityResult, CurtailmentResult, EnvelopeResult, HostingResult, MultiperiodResult,
    ReconfigurationResult, SeriesResult, SetpointResult, SitingResult, SizingResult, ContingencyResult,
    RestorationResult,
)  # fmt: skip


def load_result(path: PathLike) -> Any:
    """Read what a result's `save` wrote. No code in the file is run.

    Parameters
    ----------
    path : str or Path
        The file.

    Returns
    -------
    Result
        Of the class that was saved. With the net that was studied, it serves `verify`, `apply_setpoints` and the plots.

    Raises
    ------
    InvalidInput
        If the file is missing, truncated, of another kind, or from a newer release.

    Examples
    --------
    >>> import tempfile
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     lo.run_opf(net).save(f"{folder}/result.zip")
    ...     lo.verify(net, lo.load_result(f"{folder}/result.zip")).ok
    True
    """
    return load(as_path("path", path), {kind.__name__: kind for kind in _CLASSES})
