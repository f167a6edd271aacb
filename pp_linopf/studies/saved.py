"""Results from their files."""

from importlib import import_module
from typing import Any

from pp_linopf.results.archive.loading import load
from pp_linopf.writing import PathLike, as_path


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
    package = import_module("pp_linopf")
    public = {name: getattr(package, name) for name in package.__all__ if name.endswith(("Result", "Areas"))}
    return load(as_path("path", path), public)
