"""What all plots share."""

from collections.abc import Iterable
from typing import Any

from pp_linopf.errors import InvalidInput, quoted
from pp_linopf.results.naming import Names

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


def require_of(result: Any, attribute: str, study: str) -> None:
    if not hasattr(result, attribute):
        raise InvalidInput(f"this plot needs the result of {study}, and got a {type(result).__name__}")


def labels_meant(result: Any, element: str, keys: Any, known: Any, what: str) -> list[Any]:
    """The labels among `known` that some labels or unique names stand for."""
    names, chosen = Names(result._record).in_table(element), []
    for key in [keys] if isinstance(keys, str) or not isinstance(keys, Iterable) else keys:
        found = [key] if key in known else [label for label in known if names.get(label) == key]
        if len(found) != 1:
            raise InvalidInput(f"{what}: the result has {'several' if found else 'no'} {element} {quoted(key)}")
        chosen += found
    return chosen


def literal(text: str) -> str:
    """A name as it is. Between two dollar signs matplotlib would read mathematics."""
    return text.replace("$", r"\$")


def legend(ax: Any) -> None:
    """Beside the plot, where it hides nothing."""
    ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1.0), frameon=False)
