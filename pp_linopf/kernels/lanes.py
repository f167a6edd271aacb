"""The number type of the kernels: one value at each of eight steps, which the processor handles in one instruction.

Steps are packed into chunks of eight lanes, so a table is an array of chunks x entries x lanes. Inside a kernel,
`chunk_of(table, chunk)[entry]` is a `Lanes` value, with the usual arithmetic. A kernel therefore reads as if it were
written for one step. numba would vectorise a loop over the steps only now and then; these definitions tell it how.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from pp_linopf.arrays import Array

LANES = 8
"""Eight doubles are one cache line, and one register of the widest processors."""

_LINE_BYTES = 8 * LANES


def chunks_for(steps: int) -> int:
    return -(-steps // LANES)


def new_table(chunks: int, entries: int, fill: float = 0.0) -> Array:
    """A table that starts on a cache line, so that no entry lies across two."""
    size = chunks * entries * LANES
    memory = np.full(size + LANES, fill) if fill else np.zeros(size + LANES)
    first = -memory.ctypes.data % _LINE_BYTES // memory.itemsize
    return memory[first : first + size].reshape(chunks, entries, LANES)


def as_table(values: Array) -> Array:
    """Steps x entries as a table. Spare lanes repeat the last step, so a single step fills a chunk."""
    steps, entries = values.shape
    table = new_table(chunks_for(steps), entries)
    padded = values[np.minimum(np.arange(len(table) * LANES), steps - 1)]
    table[...] = padded.reshape(len(table), LANES, entries).transpose(0, 2, 1)
    return table


def by_step(table: Array) -> Array:
    """A table as steps x entries, spare lanes included."""
    return table.transpose(0, 2, 1).reshape(len(table) * LANES, table.shape[1])


def places(step: Array, entry: Array, entries: int) -> Array:
    """Where pairs of step and entry lie in a flattened table with that many entries."""
    of_step = np.arange(int(step.max(initial=0)) + 1)
    return (of_step // LANES * entries * LANES + of_step % LANES)[step] + entry * LANES


# What follows teaches numba the two types. The functions exist for kernels only, and have no Python body.

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


class _ChunkType(types.Type):
    def __init__(self) -> None:
        super().__init__("Chunk")


_LANES, _CHUNK = _LanesType(), _ChunkType()
_OPERANDS = (_LANES, types.float64)
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
register_model(_ChunkType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR.as_pointer()))


def chunk_of(table: Array, chunk: int) -> Any:
    """The entries of one chunk. A table with a single chunk serves them all."""


def everywhere(number: float) -> Any:
    """The same number in every lane."""


def larger(first: Any, second: Any) -> Any:
    """The larger of two values, lane by lane."""


def if_positive(test: Any, then: Any, otherwise: Any) -> Any:
    """A choice, lane by lane."""


def square_root(value: Any) -> Any:
    """Lane by lane."""


def _widened(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(ir.Constant(_VECTOR, None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))


def _define(function: Callable[..., Any], count: int, emit: Callable[..., Any]) -> None:
    """Make `function` available for `count` operands, which are lanes or plain floats. `emit` writes its code."""

    def result(*operands: Any) -> Any:
        return _LANES if all(kind in _OPERANDS for kind in operands) and _LANES in operands else None

    typers = {1: lambda a: result(a), 2: lambda a, b: result(a, b), 3: lambda a, b, c: result(a, b, c)}
    type_callable(function)(lambda _: typers[count])

    def lower(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        return emit(builder, *(_widened(builder, operand) for operand in operands))

    for kinds in np.ndindex(*[len(_OPERANDS)] * count):
        if not all(kinds):
            lower_builtin(function, *(_OPERANDS[kind] for kind in kinds))(lower)


def _arithmetic(instruction: str) -> Callable[..., Any]:
    """With "contract", a product and a sum may become one fused instruction."""
    return lambda builder, first, second: getattr(builder, instruction)(first, second, flags=("contract",))


def _root(builder: Any, value: Any) -> Any:
    name = f"llvm.sqrt.v{LANES}f64"
    function = builder.module.globals.get(name) or ir.Function(
        builder.module, ir.FunctionType(_VECTOR, [_VECTOR]), name
    )
    return builder.call(function, [value])


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define(getattr(operator, _name), 2, _arithmetic(_instruction))
    _define(getattr(operator, f"i{_name}"), 2, _arithmetic(_instruction))
_define(operator.neg, 1, lambda builder, value: builder.fneg(value))
_define(square_root, 1, _root)
_define(
    larger, 2, lambda builder, first, second: builder.select(builder.fcmp_ordered(">", first, second), first, second)
)
_define(
    if_positive,
    3,
    lambda builder, test, then, otherwise: builder.select(
        builder.fcmp_ordered(">", test, ir.Constant(_VECTOR, None)), then, otherwise
    ),
)

type_callable(everywhere)(lambda _: lambda number: _LANES if number == types.float64 else None)
type_callable(chunk_of)(lambda _: lambda table, chunk: _CHUNK)
type_callable(operator.getitem)(lambda _: lambda chunk, entry: _LANES if chunk == _CHUNK else None)
type_callable(operator.setitem)(lambda _: lambda chunk, entry, value: types.none if chunk == _CHUNK else None)


@lower_builtin(everywhere, types.float64)
def _lower_everywhere(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
    return _widened(builder, operands[0])


@lower_builtin(chunk_of, types.Array, types.Integer)
def _lower_chunk_of(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
    table = context.make_array(signature.args[0])(context, builder, operands[0])
    chunks, entries = (builder.extract_value(table.shape, axis) for axis in (0, 1))
    # A table without entries may have no chunks either, and a remainder by zero would end the whole process.
    one = ir.Constant(chunks.type, 1)
    chunks = builder.select(builder.icmp_unsigned("<", chunks, one), one, chunks)
    chunk = builder.urem(context.cast(builder, operands[1], signature.args[1], types.intp), chunks)
    return builder.gep(builder.bitcast(table.data, _VECTOR.as_pointer()), [builder.mul(chunk, entries)])


def _address(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
    return builder.gep(operands[0], [context.cast(builder, operands[1], signature.args[1], types.intp)])


@lower_builtin(operator.getitem, _ChunkType, types.Integer)
def _lower_read(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
    return builder.load(_address(context, builder, signature, operands), align=8)


@lower_builtin(operator.setitem, _ChunkType, types.Integer, _LanesType)
@lower_builtin(operator.setitem, _ChunkType, types.Integer, types.float64)
def _lower_write(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
    builder.store(_widened(builder, operands[2]), _address(context, builder, signature, operands), align=8)
    return context.get_dummy_value()
