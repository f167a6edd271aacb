"""The units that a header, a title or `unit=` can state, and their factors to a column's own."""

import re
from typing import NamedTuple

from pp_linopf.errors import InvalidInput, quoted


class Unit(NamedTuple):
    """An energy is that of one step, and `factor` takes it to MWh or Mvarh."""

    text: str
    kind: str
    factor: float
    is_energy: bool = False


def _known_units() -> dict[str, Unit]:
    units = [Unit("%", "ratio", 0.01), Unit("percent", "ratio", 0.01), Unit("pu", "ratio", 1.0)]
    units += [Unit("p.u.", "ratio", 1.0), *(Unit(text, "angle", 1.0) for text in ("°", "deg", "degree"))]
    units += [Unit(text, "current or voltage", 1.0) for text in ("A", "kA", "V", "kV", "Ampere", "Volt")]
    for word, factor in (("Watt", 1e-6), ("Kilowatt", 1e-3), ("Megawatt", 1.0)):
        units += [Unit(word + ending, "active power", factor) for ending in ("", "s")]
        units += [Unit(word + ending, "active power", factor, True) for ending in ("stunden", "hours")]
    for prefix, factor in (("", 1e-6), ("k", 1e-3), ("M", 1.0), ("G", 1e3)):
        units.append(Unit(f"{prefix}VA", "apparent power", factor))
        units += [Unit(prefix + base, "active power", factor) for base in ("Wh/h", "Wel") if prefix]
        for base, kind in (("W", "active power"), ("var", "reactive power")):
            units += [Unit(prefix + base, kind, factor), Unit(f"{prefix}{base}h", kind, factor, is_energy=True)]
        for money, euros in (("EUR", 1.0), ("Euro", 1.0), ("€", 1.0), ("ct", 0.01), ("cent", 0.01)):
            units += [Unit(f"{money}/{prefix}{base}", "price", euros / factor) for base in ("W", "Wh")]
    return {unit.text.casefold(): unit for unit in units}


_UNITS = _known_units()
_POWERS = ("active power", "reactive power", "apparent power")
_KINDS = (
    ("eur_per_mw", "price"), ("_mw", "active power"), ("_mvar", "reactive power"), ("_mva", "apparent power"),
    ("_mwh", "energy"), ("_pu", "ratio"), ("_percent", "ratio"), ("scaling", "ratio"), ("_degree", "angle"),
)  # fmt: skip
_AT_END = re.compile(
    r"(?:\s*[\[({]\s*(?:in\s+)?([^\[\](){}]+?)\s*[\])}]|(?:\s+in\s+|\s*[_,:]\s*|\s+/\s*|\s+)(\S+)|/(\w+))$"
)
_LONGEST_ENDING = 30
_PER = r"[ _](?:per[ _]|pro[ _])?(?=[kmg]wh)"
"""As in "eur_per_mwh"."""

_WORD = re.compile(
    rf"(?:euro?|€|ct|cent)(?:\s*/\s*|{_PER})[^\W_]+|[kmg]wh\s*/\s*h\b|[a-z]*watt[ -]hours|p\.u\.|[^\W_]+|[%°]",
    re.IGNORECASE,
)
_RUN_TOGETHER = re.compile(
    r"(?:(?P<money>EUR|Euro?|Ct|Cent|^(?:euro?|ct|cent))(?:[Pp]er|[Pp]ro)?)?"
    r"(?P<unit>(?<!(?i:pea|bru|rui|wor))k(?:W[hH]?|wh|VA|(?i:varh?))"  # The k of "PeakW" and "VerbruikWh" is no kilo.
    r"|[KMG][Ww][hH]|(?:(?<![A-Z])|(?<=EUR))[KMG](?:[Ww]|VA|(?i:varh?))"  # "BHKW" is a plant.
    r"|(?<=[a-z])(?:Wh?|Watts?))(?=$|[\W_]|[A-Z][a-z])"
)
"""A unit in a header without spaces, as in "ConsumptionkWh" and "PriceEURperMWh"."""

_MULTIPLE = re.compile(r"\bin\s+(10+|1[.,' ]000)\s*$", re.IGNORECASE)
_PER_STEP = re.compile(r"(?<=h)(?:/|per|pro|je)(?:\d+min|1/4h|step|interval)\w*$")

_OTHERWISE_MEANT = ("w", "a", "v", "va", "var", "wh", "gw", "ka", "deg", "watt", "watts")
"""These can be initials or names too, so in running text they count only after a word for a quantity."""

_QUANTITY = re.compile(
    r"(?:^|power|leistung|loads?|last|values?|werte|units?|einheit|strom|current|spannung|voltage|profiles?|data|daten"
    r"|report|bericht|angaben|gang|generation|demand|energy|energie|consumption|usage|verbrauch"
    r"|\b[pq])[\W_]*(?:in\W*)?$",
    re.IGNORECASE,
)


def unit_named(text: str) -> Unit | None:
    text = re.sub(rf"^(euro?|€|ct|cent){_PER}", r"\1/", text.strip().casefold())
    return _UNITS.get(_PER_STEP.sub("", re.sub(r"^in\s+|[\s\[\]()]|(?<=watt)-", "", text)))


def given_unit(unit: object) -> Unit | None:
    if unit is not None and (not isinstance(unit, str) or unit_named(unit) is None):
        raise InvalidInput(f"unit must be one like 'W', 'kW', 'MW', 'kvar', 'kWh', '%' or 'ct/kWh', not {quoted(unit)}")
    return None if unit is None else unit_named(str(unit))


def without_unit(header: str) -> tuple[str, Unit] | None:
    """A header such as "school [kW]" or "school in kW" as its two parts."""
    for start in range(max(len(header) - _LONGEST_ENDING, 1), len(header)):
        if (match := _AT_END.match(header, start)) and (unit := unit_named(match[match.lastindex or 0])):
            return header[:start], unit
    return None


def units_in(text: str) -> set[Unit]:
    """Those that a title or a note states, as in "Loads in kW". A plant's size, as in "5 MW park", states none."""
    found = set()
    for word in _WORD.finditer(text):
        before, after = text[: word.start()], text[word.end() :]
        if (unit := unit_named(word[0])) is None:
            continue
        if multiple := _MULTIPLE.search(before):
            times = int(re.sub(r"\D", "", multiple[1]))
            found.add(unit._replace(text=f"{times} {unit.text}", factor=times * unit.factor))
        elif re.search(r"(?<![\d.:-])\d+(?:[.,]\d+)?[ -]?$", before):
            continue
        elif unit.text.casefold() not in _OTHERWISE_MEANT or (
            _QUANTITY.search(before) and not re.match(r"[\s.-]*\w", after)
        ):
            found.add(unit)
    return found


def units_of_header(header: str) -> set[Unit]:
    """Of a header that names no element, such as "Usage (W)", "kWh per half hour" or "ActivePowerKW"."""
    spaced = _RUN_TOGETHER.sub(lambda at: f" {'/'.join(filter(None, at.groups()))} ", header).strip()
    for text in dict.fromkeys((header, spaced)):
        parts = without_unit(text)
        if units := units_in(text) or ({parts[1]} if parts and len(text) - len(parts[0]) > 2 else set()):
            return units
    return set()


def kind_of(column: str) -> str:
    if "eur" in column and not column.endswith("eur_per_mw"):
        return ""
    return next((kind for ending, kind in _KINDS if column.endswith(ending)), "")


def fits(unit: Unit, column: str) -> bool:
    if kind_of(column) == "energy":
        return unit.kind == "active power" and unit.is_energy
    return unit.kind == kind_of(column)


def for_column(unit: Unit, column: str) -> Unit | None:
    """A unit that is stated for a whole file: kW also means kvar for reactive powers, and kWh for energies."""
    kind = kind_of(column)
    if kind == "energy":
        return unit._replace(kind="active power", is_energy=True) if unit.kind in _POWERS else None
    return unit._replace(kind=kind) if unit.kind == kind or (unit.kind in _POWERS and kind in _POWERS) else None


def factor_to(column: str, unit: Unit) -> float:
    return unit.factor * (100.0 if column.endswith("_percent") else 1.0)
