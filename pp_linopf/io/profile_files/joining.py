"""The parts of a profile from several files or sheets, made into one."""

from collections import defaultdict

import pandas as pd

from pp_linopf.errors import InvalidInput
from pp_linopf.io.profile_files.frames import Part
from pp_linopf.io.profile_files.gaps import filled, seconds_of, warn_of_missing_rows
from pp_linopf.io.profile_files.sources import Key, about
from pp_linopf.reading.timeseries.times import check_zones, step_lengths


def joined(key: Key, parts: dict[str, Part], fill: str | float | None, title: str) -> pd.DataFrame:
    frames = _one_after_another({name: part.frame for name, part in parts.items()}, fill is None)
    frame = side_by_side(key, frames, may_differ=fill is not None)
    if fill is not None:
        factors = pd.concat([part.factors for part in parts.values()])
        if not isinstance(fill, str) and fill and (factors.groupby(level=0).nunique() > 1).any():
            raise InvalidInput(f"{title}: fill={fill:g} is in the unit of the files, and theirs differ: give them one")
        with about(title):
            frame = filled(frame, fill, factors[~factors.index.duplicated()], title)
    if isinstance(frame.index, pd.DatetimeIndex | pd.TimedeltaIndex) and len(frame) > 2:
        frame.index = type(frame.index)(frame.index, freq="infer")
    return frame


def _one_after_another(frames: dict[str, pd.DataFrame], warns: bool) -> dict[str, pd.DataFrame]:
    """Files for the same elements and for other dates, such as one for each month, make one part."""
    alike: dict[object, list[str]] = defaultdict(list)
    for title, frame in frames.items():
        is_dated = isinstance(frame.index, pd.DatetimeIndex)
        alike[(tuple(frame.columns), frame.index.tz is None) if is_dated else title].append(title)
    found = {}
    for titles in alike.values():
        own = [frames[title] for title in titles]
        whole = pd.concat(_in_one_zone(own)).sort_index() if len(own) > 1 else None
        if whole is not None and whole.index.is_unique:
            found[titles[0]] = whole
            if warns:
                warn_of_missing_rows(whole.index, f"{titles[0]} and the {len(own) - 1} that go with it")
        else:
            found |= dict(zip(titles, own, strict=True))
    return found


def _in_one_zone(frames: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """January's file may have another offset than July's."""
    zones = [getattr(frame.index, "tz", None) for frame in frames]
    if None in zones or len({frame.index.dtype for frame in frames}) == 1:
        return frames
    latest = max(frames, key=lambda frame: frame.index[-1]).index.tz
    return [frame.tz_convert(latest if len(set(map(str, zones))) == 1 else "UTC") for frame in frames]


def side_by_side(key: Key, frames: dict[str, pd.DataFrame], *, may_differ: bool = False) -> pd.DataFrame:
    """The parts of one profile, by their files. They must have other elements, and the same steps.

    With `may_differ`, steps of the same length are enough, and those that a part lacks become NaN.
    """
    (first, start), *others = zip(frames, _in_one_zone(list(frames.values())), strict=True)
    seen = set(start.columns)
    for title, frame in others:
        if twice := [label for label in frame.columns if label in seen]:
            raise InvalidInput(
                f"{title} holds {key[1]} of {key[0]} {twice[0]}, and so does a table before it: keep one"
            )
        seen.update(frame.columns)
        if frame.index.equals(start.index):
            continue
        check_zones(frame.index, start.index, f"{title} and {first}")
        is_alike = type(frame.index) is type(start.index) and _step(frame) == _step(start) is not None
        if not (may_differ and is_alike):
            cure = "Pass fill= for those that one lacks" if is_alike else "Bring them to steps of one length"
            raise InvalidInput(f"{title} and {first} both hold {'.'.join(key)}, but their steps differ. {cure}")
    if not others:
        return start
    return pd.concat([start, *(frame for _, frame in others)], axis=1, sort=may_differ)


def _step(frame: pd.DataFrame) -> float | None:
    return None if (seconds := seconds_of(frame.index)) is None else float(step_lengths(seconds).min())
