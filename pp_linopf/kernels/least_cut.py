"""Many small linear programs: the least total curtailment, each unit's within its `room`, that relieves some limits.

Each has a few rows and many bounded columns, which suits the dual simplex method on a dense tableau. It starts from no
curtailment, and brings in the most effective unit for the most violated limit.
"""

import numpy as np

from pp_linopf.kernels.compiling import Indices, Kernel, Matrix, Numbers, helper

_MET = 1e-11
_LEAST_PIVOT = 1e-9


@Kernel
def least_cuts(firsts: Indices, relief: Matrix, needed: Numbers, room: Matrix, cuts: Matrix) -> None:
    """Program k has the rows from `firsts[k]` to `firsts[k + 1]`. Its `cuts` are NaN if it has no solution."""
    units = room.shape[1]
    most = units + np.int64(np.max(firsts[1:] - firsts[:-1]))
    tableau, costs, values = np.empty((most - units, most)), np.empty(most), np.empty(most)
    upper, basis, is_basic = np.empty(most), np.empty(most - units, np.int64), np.empty(most, np.bool_)
    for program in range(len(room)):
        first, rows = np.int64(firsts[program]), np.int64(firsts[program + 1]) - np.int64(firsts[program])
        width = units + rows
        for column in range(width):
            is_unit = column < units
            costs[column], upper[column] = (1.0, room[program, column]) if is_unit else (0.0, np.inf)
            values[column], is_basic[column] = 0.0 if is_unit else -needed[first + column - units], not is_unit
            for row in range(rows):
                tableau[row, column] = -relief[first + row, column] if is_unit else 1.0 * (column - units == row)
                basis[row] = units + row
        solved = False
        for _ in range(20 * width):
            row, beyond = -1, 0.0
            for other in range(rows):
                own = min(values[basis[other]], 0.0) + max(values[basis[other]] - upper[basis[other]], 0.0)
                row, beyond = (other, own) if abs(own) > max(abs(beyond), _MET) else (row, beyond)
            entering, best = -1, np.inf
            for column in range(width if row >= 0 else 0):
                effect = tableau[row, column] * np.sign(beyond) * (1.0 if values[column] == 0 else -1.0)
                if (
                    not is_basic[column]
                    and upper[column] > 0
                    and effect > _LEAST_PIVOT
                    and abs(costs[column]) < best * effect
                ):
                    entering, best = column, abs(costs[column]) / effect
            solved = row < 0
            if entering < 0:
                break
            leaving, pivot = basis[row], tableau[row, entering]
            for other in range(rows):
                values[basis[other]] -= tableau[other, entering] * beyond / pivot
            values[entering] += beyond / pivot
            values[leaving] = upper[leaving] if beyond > 0 else 0.0
            basis[row], is_basic[leaving], is_basic[entering] = entering, False, True
            _pivot(tableau, costs, rows, width, row, entering)
        for unit in range(units):
            cuts[program, unit] = values[unit] if solved else np.nan


@helper
def _pivot(tableau: Matrix, costs: Numbers, rows: int, width: int, row: int, entering: int) -> None:
    pivot, price = tableau[row, entering], costs[entering]
    for column in range(width):
        tableau[row, column] /= pivot
        costs[column] -= price * tableau[row, column]
    for other in range(rows):
        factor = tableau[other, entering] * (other != row)
        for column in range(width):
            tableau[other, column] -= factor * tableau[row, column]
