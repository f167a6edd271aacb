"""The technologies, and the share of the customers that has each in each year."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_linopf.arguments import option
from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, collecting_warnings, listed, warn
from pp_linopf.io.plain_tables import as_header, read_plain_table
from pp_linopf.options import RolledOutElement
from pp_linopf.reading.names import as_text
from pp_linopf.reading.tables import as_number
from pp_linopf.reading.timeseries.named_shapes import NamedShapes
from pp_linopf.studies.hosting.reading import read_power_factor, read_shape

_LEAST_PEAK = 0.03
"""No coincidence factor is lower."""

_COLUMNS: dict[str, Any] = {"element": object, "p_mw": float, "q_mvar": float, "phases": np.int64, "shape": object}


@dataclass(frozen=True)
class Forecast:
    """`technologies` has a row for each name. Its `p_mw` and `q_mvar` are those of one unit, in its table's sign.

    `shares` has a row for each year, and `shapes` a column for each technology that names none of the nets' own.
    """

    technologies: pd.DataFrame
    shares: pd.DataFrame
    shapes: pd.DataFrame | None
    seed: int

    @property
    def is_unbalanced(self) -> bool:
        return bool((self.technologies["phases"] == 1).any())

    @property
    def injection_mva(self) -> Array:
        """The P + jQ of one unit of each technology."""
        p_mw, q_mvar, element = (self.technologies[own].to_numpy() for own in ("p_mw", "q_mvar", "element"))
        return np.asarray((p_mw + 1j * q_mvar) * np.where(element == "sgen", 1.0, -1.0))

    def named_shapes(self, net: pandapowerNet) -> NamedShapes | None:
        """None if every unit runs at full power."""
        return NamedShapes(net, self.shapes) if self.technologies["shape"].notna().any() else None

    def shapes_at(self, steps: pd.Index, named: NamedShapes | None) -> Array:
        """Steps x technologies."""
        values = np.ones((len(steps), len(self.technologies)))
        each = zip(self.technologies.index, self.technologies["element"], self.technologies["shape"], strict=True)
        for number, (name, element, shape) in enumerate(each):
            if named is not None and shape is not None:
                try:
                    values[:, number] = read_shape(named.output_at(steps, element, shape), steps)
                except InvalidInput as error:
                    raise InvalidInput(f"technology {name}: {error}") from None
        return values


def read_forecast(technologies: Any, shares: Any, shapes: Any, seed: int) -> Forecast:
    if not (shapes is None or isinstance(shapes, pd.DataFrame)):
        raise InvalidInput(f"shapes must be a DataFrame with a column for each technology, not {type(shapes).__name__}")
    table = _technologies(technologies, has_shapes=shapes is not None)
    forecast = Forecast(table, _shares(shares, table.index.tolist()), None, seed)
    if shapes is not None:
        named = NamedShapes({}, shapes)
        values = forecast.shapes_at(named.steps, named)
        if (is_tiny := values.max(axis=0) < _LEAST_PEAK).any():
            warn(f"shapes: {listed(table.index[is_tiny])} is a share of the unit's p_mw, and this one looks like MW")
        own = table.assign(shape=table.index.to_numpy(object))
        return replace(forecast, technologies=own, shapes=pd.DataFrame(values, named.steps, table.index.to_list()))
    if (is_constant := table["shape"].isna()).any() and not is_constant.all():
        warn(f"technology {listed(table.index[is_constant])}: it has no shape, and so runs at full power at every step")
    elif table["element"][is_constant].nunique() > 1:
        warn(
            "without shapes, the new plants and the new loads all run at full power at once, and hide each other. Give "
            "shapes with a step for each of the two"
        )
    return forecast


def _technologies(given: Any, has_shapes: bool) -> pd.DataFrame:
    words = ("name", "element", "cos_phi_mode", "shape")
    table = read_plain_table("technologies", given, ["element", "p_mw"], ("p_mw", "cos_phi", "phases"), words, "name")
    if not len(table):
        raise InvalidInput("technologies has no rows")
    names = table["name"].tolist() if table["name"].notna().any() else table.index.tolist()
    if not all(isinstance(own, str) for own in names) or len(set(names)) < len(names):
        raise InvalidInput("technologies: each needs a name of its own, in the index or in a column `name`")
    rows = []
    for name, row in zip(names, table.to_dict("records"), strict=True):
        with collecting_warnings() as messages:
            try:
                rows.append(_technology(name, {key: own for key, own in row.items() if not pd.isna(own)}, has_shapes))
            except InvalidInput as error:
                raise InvalidInput(f"technology {name}: {error}") from None
        for message in messages:
            warn(f"technology {name}: {message}")
    index, columns = (
        pd.Index(names, object, name="technology"),
        zip(_COLUMNS.items(), zip(*rows, strict=True), strict=True),
    )
    return pd.DataFrame({name: pd.Series(cells, index, kind) for (name, kind), cells in columns})


def _technology(name: str, cells: dict[Any, Any], has_shapes: bool) -> tuple[Any, ...]:
    element = option("element", str(cells.get("element")).lower(), RolledOutElement)
    if not 0 < (p_mw := cells.get("p_mw", np.nan)) < 1e3:
        raise InvalidInput("p_mw must be a positive number, for a load too")
    if (phases := cells.get("phases", 3)) not in (1, 3):
        raise InvalidInput(f"phases must be 1 or 3, not {phases:g}")
    _, q_fed_in = read_power_factor(element == "load", cells.get("cos_phi", 1.0), cells.get("cos_phi_mode"), None)
    shape = as_text(cells["shape"]) if "shape" in cells else name if has_shapes else None
    q_mvar = p_mw * q_fed_in * (1 if element == "sgen" else -1) or 0.0  # Not the -0.0 of a load without any.
    return element, p_mw, q_mvar, int(phases), shape


def _shares(given: Any, names: list[str]) -> pd.DataFrame:
    """With the years in order, and the technologies in that of their table."""
    if isinstance(given, pd.DataFrame):
        table = given.set_index("year") if "year" in given and "year" not in names else given
    else:
        headers = [as_header(name) for name in names]
        table = read_plain_table("shares", given, ["year", *headers], ["year", *headers], (), "year").set_index("year")
        table = table.set_axis(names, axis=1)
    if set(table.columns) != set(names) or not table.columns.is_unique:
        raise InvalidInput(f"shares needs one column for each of {listed(names)}, and has {listed(table.columns)}")
    years = [as_number(own) for own in table.index.tolist()]
    if not years or len(set(years)) < len(years) or not all(own.is_integer() for own in years):
        raise InvalidInput("shares needs a row for each year, with that year as its label, such as 2030")
    order = np.argsort(years)
    values = np.vectorize(as_number, [float])(table.to_numpy()[:, table.columns.get_indexer(names)])[order]
    shares = pd.DataFrame(values, pd.Index(np.array(years, np.int64)[order], name="year"), names)
    if (bad := ~((values >= 0) & (values <= 1))).any():
        year, name = np.argwhere(bad)[0]
        raise InvalidInput(f"shares: {names[name]} in {shares.index[year]} must be from 0 to 1, such as 0.3 for 30 %")
    if (falls := (np.diff(values, axis=0) < 0).any(axis=0)).any():
        warn(
            f"shares: {listed(np.array(names)[falls])} falls from one year to the next, so units are taken away. "
            "A share counts all new units up to that year, and not only those that it adds"
        )
    return shares
