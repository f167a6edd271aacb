"""Steps that run across a table: the headers of a row for each day, or for each meter."""

import re
from typing import NamedTuple

import numpy as np

from pp_linopf.arrays import Array

_NUMBERED = re.compile(r"(\D*?)(\d+)(?:\.0)?\s*([AaBbXx*]?)(\W.*)?")
"""As "7", "H07" or "Hour 3B". A letter behind the number marks the hour that autumn repeats."""

_STEPS_A_DAY = (24, 48, 96, 144, 288)


class Numbered(NamedTuple):
    """The `columns` whose headers count up, and their `numbers` as written."""

    columns: list[int]
    numbers: Array


def counting_headers(header: list[str]) -> Numbered:
    """The longest run of headers that differ only in a number, which counts up from 0 or 1."""
    runs: list[list[tuple[int, int]]] = [[]]
    prefix = None
    for column, text in enumerate(header):
        if not (match := _NUMBERED.fullmatch(text)):
            prefix = None
            continue
        number = int(match[2])
        if match[1] == prefix and number - runs[-1][-1][1] in ((0, 1) if match[3] else (1,)):
            runs[-1].append((column, number))
        elif number in (0, 1):
            runs.append([(column, number)])
            prefix = match[1]
        else:
            prefix = None
    longest = max(runs, key=len)
    return Numbered([column for column, _ in longest], np.array([number for _, number in longest], int))


def steps_a_day(numbers: Array) -> int | None:
    """If these number the steps of a day from 0 or from 1: how many it has without a clock change."""
    count = numbers.max() - numbers.min() + 1 if len(numbers) else 0
    if not count or numbers.min() not in (0, 1) or (numbers != np.round(numbers)).any():
        return None
    return next((usual for usual in _STEPS_A_DAY if abs(count - usual) in (0, usual // 24)), None)
