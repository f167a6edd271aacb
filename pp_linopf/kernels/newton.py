"""The linear algebra of an interior point iteration: assembling the Newton matrix, factorising it, and solving.

Every kernel works through the chunks that are listed in `active`, and leaves the others as they are. Any list
may be empty: a linear program has no laws, and a net of one bus no branches.
"""

from pp_linopf.kernels.compiling import IndexRows, Indices, Kernel, Matrix, Numbers, Table
from pp_linopf.kernels.lanes import LANES, chunk_of, everywhere, larger


@Kernel
def evaluate_arguments(active: Indices, terms: IndexRows, coefs: Table, points: Table, laws: Table) -> None:
    """The arguments of laws are linear in the variables. A term is (argument, variable), and they come in order."""
    for chunk in active:
        coef, point, law = chunk_of(coefs, chunk), chunk_of(points, chunk), chunk_of(laws, chunk)
        for term in range(len(terms)):
            argument, value = terms[term, 0], coef[term] * point[terms[term, 1]]
            law[argument] = law[argument] + value if term and terms[term - 1, 0] == argument else value


@Kernel
def assemble(
    active: Indices,
    linear: IndexRows,
    results: IndexRows,
    slopes: IndexRows,
    bends: IndexRows,
    linear_coefs: Table,
    argument_coefs: Table,
    laws: Table,
    offsets: Table,
    points: Table,
    sums: Table,
    matrices: Table,
) -> None:
    """Fill the Newton matrix. `sums` gets each row's value, and the Lagrangian's derivative for each variable.

    `points` holds the value of each variable and the multiplier of each row. The lists are those of `Layout`.
    """
    for chunk in active:
        coef, inner, law = chunk_of(linear_coefs, chunk), chunk_of(argument_coefs, chunk), chunk_of(laws, chunk)
        point, total, matrix = chunk_of(points, chunk), chunk_of(sums, chunk), chunk_of(matrices, chunk)
        offset = chunk_of(offsets, chunk)
        for node in range(sums.shape[1]):
            total[node] = offset[node]
        for entry in range(matrices.shape[1]):
            matrix[entry] = 0.0
        for i in range(len(linear)):
            row, variable, factor = linear[i, 0], linear[i, 1], coef[i]
            matrix[linear[i, 2]] = factor
            total[row] += factor * point[variable]
            total[variable] += factor * point[row]
        for i in range(len(results)):
            total[results[i, 0]] += law[results[i, 1]]
        for i in range(len(slopes)):
            factor = law[slopes[i, 3]] * inner[slopes[i, 4]]
            matrix[slopes[i, 2]] += factor
            total[slopes[i, 1]] += factor * point[slopes[i, 0]]
        for i in range(len(bends)):
            first, second = law[bends[i, 2]] * inner[bends[i, 3]], law[bends[i, 4]] * inner[bends[i, 5]]
            matrix[bends[i, 0]] += 2.0 * law[bends[i, 1]] * first * second


@Kernel
def factorise(active: Indices, starts: Indices, targets: Indices, least_pivots: Numbers, matrices: Table) -> None:
    """L D L' in place, with 1 / D on the diagonal.

    The matrix is quasi-definite, so each pivot's sign is known. `least_pivots` has that sign, and replaces a pivot
    that rounding has brought nearer to zero.
    """
    for chunk in active:
        matrix, update = chunk_of(matrices, chunk), 0
        for column in range(len(least_pivots)):
            diagonal, end, least = starts[column], starts[column + 1], least_pivots[column]
            sign = 1.0 if least > 0 else -1.0
            inverse = sign / larger(matrix[diagonal] * sign, least * sign)
            matrix[diagonal] = inverse
            for entry in range(diagonal + 1, end):
                factor = matrix[entry] * inverse
                for partner in range(entry, end):
                    matrix[targets[update]] -= factor * matrix[partner]
                    update += 1
                matrix[entry] = factor


@Kernel
def substitute(
    active: Indices, starts: Indices, rows: Indices, forward: int, backward: int, matrices: Table, sides: Table
) -> None:
    """Solve in place: forward through the first `forward` columns, then backward through the first `backward`."""
    for chunk in active:
        matrix, side = chunk_of(matrices, chunk), chunk_of(sides, chunk)
        for column in range(forward):
            known = side[column]
            for entry in range(starts[column] + 1, starts[column + 1]):
                side[rows[entry]] -= matrix[entry] * known
        for column in range(backward - 1, -1, -1):
            later = everywhere(0.0)
            for entry in range(starts[column] + 1, starts[column + 1]):
                later += matrix[entry] * side[rows[entry]]
            side[column] = side[column] * matrix[starts[column]] - later


@Kernel
def fill_band(first_entry: int, links: int, border: IndexRows, matrices: Table, band: Matrix) -> None:
    """Add up, with the sign changed, what elimination has left between the rows that link steps.

    Each step has `links` such rows. `border` has a (column, distance below the diagonal) for each entry that is left.
    """
    band[:] = 0.0
    for chunk in range(len(matrices)):
        for i in range(len(border)):
            for lane in range(LANES):
                column = (chunk * LANES + lane) * links + border[i, 0]
                band[column, border[i, 1]] -= matrices[chunk, first_entry + i, lane]
