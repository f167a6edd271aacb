"""What all plots share."""

from typing import Any

LIMIT = {"color": "tab:red", "linestyle": "--", "linewidth": 1.0}


def axis(ax: Any, size: tuple[float, float] = (7.5, 4.2), **labels: Any) -> Any:
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("plots need matplotlib: install pp_linopf with the extra 'plot'") from error
        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.set(**labels)
    return ax


def literal(text: str) -> str:
    """A name as it is. Between two dollar signs matplotlib would read mathematics."""
    return text.replace("$", r"\$")


def legend(ax: Any) -> None:
    """Beside the plot, where it hides nothing."""
    ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1.0), frameon=False)
