"""The offers of a queue on the map."""

from typing import Any

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arguments import count
from pp_linopf.errors import InvalidInput
from pp_linopf.plotting.canvas import legend, require_of
from pp_linopf.plotting.grid_drawing import draw_grid
from pp_linopf.plotting.tags import tag

_MARKERS = {"sgen": "^", "load": "v", "storage": "D"}
_WORDS = {"sgen": "plant", "load": "load", "storage": "battery"}
_COLOURS = {"firm in full": "tab:green", "firm in part": "tab:orange", "nothing firm": "tab:red"}


def plot_offers(net: pandapowerNet, result: Any, *, top: int = 20, ax: Any = None) -> Any:
    """Draw the grid with each request at its bus, coloured by how much of it is firm.

    Parameters
    ----------
    net : pandapowerNet
        The net that was studied.
    result : ConnectionsResult
        Of `run_connections`. A request that failed has no bus, and is not drawn.
    top : int, default 20
        How many of the largest requests are named, with their firm size and the size that they asked for.
    ax : matplotlib.axes.Axes or None, default None
        Where to draw. None makes a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InvalidInput
        If the result is of another study or another net.

    Examples
    --------
    >>> import pandas as pd
    >>> import pp_linopf as lo
    >>> net = lo.networks.case33bw()
    >>> ax = lo.plotting.plot_offers(net, lo.run_connections(net, pd.DataFrame({"p_mw": [2, 5], "bus": [18, 33]})))
    """
    require_of(result, "offers", "run_connections")
    top, offers = count("top", top, 0), result.offers[result.offers["bus"].notna()]
    if not result._record.labels["bus"].equals(net.bus.index):
        raise InvalidInput("the result does not match net.bus: pass the net that was studied")
    ax, place = draw_grid(ax, net)
    spots, share = place[net.bus.index.get_indexer(offers["bus"])], (offers["firm_mw"] / offers["p_mw"]).to_numpy()
    verdicts = np.array(list(_COLOURS))[np.select([share >= 1, share > 0], [0, 1], 2)]
    for element, marker in _MARKERS.items():
        for verdict, colour in _COLOURS.items():
            if (these := (offers["element"] == element).to_numpy() & (verdicts == verdict)).any():
                style = {"marker": marker, "color": colour, "edgecolor": "black", "linewidth": 0.5}
                ax.scatter(
                    spots[these].real, spots[these].imag, 90, zorder=4, label=f"{_WORDS[element]}, {verdict}", **style
                )
    legend(ax)
    largest, rows = np.argsort(-offers["p_mw"].to_numpy(), kind="stable")[:top], offers.reset_index().to_dict("records")
    tag(ax, spots[largest].tolist(), [_tag_of(rows[own]) for own in largest], place)
    return ax


def _tag_of(row: dict[str, Any]) -> str:
    name = row.get("name") or f"request {row['request']}"
    cost = f", {row['reinforcement_eur']:,.0f} EUR" if row.get("reinforcement_eur", 0.0) > 0 else ""
    return f"{name}: {row['firm_mw']:.3g} of {row['p_mw']:.3g} MW{cost}"
