"""Operations on whole vector registers, where Numba's loops would spend their time on set-up or on memory.

A vector is one cache line of float32 or float64. LLVM splits it on a processor whose registers are narrower.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from ..interface import Array

BYTES_IN_A_LINE = 64
# In float64.
LANES = 8
# A tile of a matrix product has as many rows and vectors as the registers hold sums.
TILE_ROWS, TILE_VECTORS = (8, 3) if torch.backends.cpu.get_cpu_capability() == "AVX512" else (4, 1)
_FUSED = ("contract",)
_INDEX, _WORD = ir.IntType(64), ir.IntType(32)


def aligned_zeros(*shape: int, dtype: Any = np.float64) -> Array:
    """They start on a cache line, as a vector that straddled two would cost twice."""
    return _aligned(np.zeros(math.prod(shape) + BYTES_IN_A_LINE, dtype)).reshape(shape)


def aligned_empty(*shape: int, dtype: Any) -> Array:
    return _aligned(np.empty(math.prod(shape) + BYTES_IN_A_LINE, dtype)).reshape(shape)


def _aligned(spare: Array) -> Array:
    return spare[-spare.ctypes.data % BYTES_IN_A_LINE // spare.itemsize :][: len(spare) - BYTES_IN_A_LINE]


def padded(rows: Array) -> Array:
    """Return a copy whose rows are filled up with zeros to whole vectors."""
    lanes = BYTES_IN_A_LINE // rows.itemsize
    out = aligned_zeros(len(rows), -(-rows.shape[1] // lanes) * lanes, dtype=rows.dtype)
    out[:, : rows.shape[1]] = rows
    return out


class _Vector(numba.types.Type):  # type: ignore[misc]
    """A kernel can keep one in a variable, and so in a register."""

    def __init__(self, dtype: Any) -> None:
        super().__init__(f"vector of {dtype}")
        self.dtype = dtype


def _llvm_type(dtype: Any) -> Any:
    entry = ir.DoubleType() if dtype.bitwidth == 64 else ir.FloatType()
    return ir.VectorType(entry, 8 * BYTES_IN_A_LINE // dtype.bitwidth)


register_model(_Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, _llvm_type(kind.dtype)))


class _Emitter:
    """Writes the instructions for vectors of one precision."""

    def __init__(self, builder: Any, dtype: Any) -> None:
        self.builder = builder
        self.type = _llvm_type(dtype)
        self.zero = ir.Constant(self.type, None)
        self._name = f"v{self.type.count}f{dtype.bitwidth}"

    def load(self, address: Any, count: Any = None) -> Any:
        """With ``count``, the later lanes are 0, and their memory is not touched."""
        pointer = self.builder.bitcast(address, self.type.as_pointer())
        if count is None:
            return self.builder.load(pointer, align=1)
        return self._call(f"masked.load.{self._name}.p0", self.type, pointer, _WORD(1), self.below(count), self.zero)

    def store(self, address: Any, vector: Any, count: Any = None) -> None:
        pointer = self.builder.bitcast(address, self.type.as_pointer())
        if count is None:
            self.builder.store(vector, pointer, align=1)
        else:
            self._call(f"masked.store.{self._name}.p0", ir.VoidType(), vector, pointer, _WORD(1), self.below(count))

    def plus_product(self, total: Any, left: Any, right: Any) -> Any:
        return self.builder.fadd(total, self.builder.fmul(left, right, flags=_FUSED), flags=_FUSED)

    def everywhere(self, number: Any) -> Any:
        kind = ir.VectorType(number.type, self.type.count)
        first = self.builder.insert_element(ir.Constant(kind, ir.Undefined), number, _WORD(0))
        return self.builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_WORD, kind.count), None))

    def below(self, count: Any) -> Any:
        """Return the mask of the first ``count`` lanes."""
        places = ir.Constant(ir.VectorType(_WORD, self.type.count), list(range(self.type.count)))
        return self.builder.icmp_signed("<", places, self.everywhere(self.builder.trunc(count, _WORD)))

    def total(self, vector: Any) -> Any:
        entry = self.type.element
        return self._call(f"vector.reduce.fadd.{self._name}", entry, entry(-0.0), vector, fastmath=("reassoc",))

    def _call(self, name: str, returns: Any, *arguments: Any, **options: Any) -> Any:
        kind = ir.FunctionType(returns, [each.type for each in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.{name}")
        return self.builder.call(function, arguments, **options)


def _operation(signature: Any, emit: Callable[..., Any]) -> Any:
    """Return what an intrinsic must. ``emit`` gets an emitter, and the arguments with each array as its address."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        values = (
            context.make_array(kind)(context, builder, value).data if isinstance(kind, numba.types.Array) else value
            for kind, value in zip(signature.args, arguments, strict=True)
        )
        result = emit(_Emitter(builder, signature.args[0].dtype), *values)
        return context.get_dummy_value() if result is None else result

    return signature, generate


def _intrinsic(typer: Callable[..., Any]) -> Callable[..., Any]:
    """The operations below take contiguous arrays of one precision, and places that count entries from their start."""
    return intrinsic(typer)  # type: ignore[no-any-return]


@_intrinsic
def lanes_of(_: Any, array: Any) -> Any:
    return _operation(numba.int64(array), lambda emit, _: _INDEX(emit.type.count))


@_intrinsic
def zero_lanes(_: Any, array: Any) -> Any:
    return _operation(_Vector(array.dtype)(array), lambda emit, _: emit.zero)


@_intrinsic
def load_lanes(_: Any, array: Any, at: Any) -> Any:
    signature = _Vector(array.dtype)(array, numba.int64)
    return _operation(signature, lambda emit, data, at: emit.load(emit.builder.gep(data, [at])))


@_intrinsic
def load_first(_: Any, array: Any, at: Any, count: Any) -> Any:
    """The other lanes are 0, and may lie beyond the array's end."""
    signature = _Vector(array.dtype)(array, numba.int64, numba.int64)
    return _operation(signature, lambda emit, data, at, count: emit.load(emit.builder.gep(data, [at]), count))


@_intrinsic
def store_lanes(_: Any, array: Any, at: Any, vector: Any) -> Any:
    signature = numba.void(array, numba.int64, _Vector(array.dtype))
    return _operation(signature, lambda emit, data, at, vector: emit.store(emit.builder.gep(data, [at]), vector))


@_intrinsic
def without_first(_: Any, vector: Any, count: Any) -> Any:
    """Set so many lanes to 0."""
    signature = vector(vector, numba.int64)
    return _operation(signature, lambda emit, vector, count: emit.builder.select(emit.below(count), emit.zero, vector))


@_intrinsic
def plus_scaled(_: Any, total: Any, vector: Any, factor: Any) -> Any:
    signature = total(total, total, total.dtype)
    return _operation(signature, lambda emit, total, vector, by: emit.plus_product(total, vector, emit.everywhere(by)))


@_intrinsic
def plus_product(_: Any, total: Any, left: Any, right: Any) -> Any:
    return _operation(total(total, total, total), _Emitter.plus_product)


@_intrinsic
def sum_of_lanes(_: Any, vector: Any) -> Any:
    return _operation(vector.dtype(vector), _Emitter.total)


@_intrinsic
def add_tile(_: Any, total: Any, left: Any, right: Any, places: Any, shape: Any) -> Any:
    """Add ``left @ right`` to a tile of ``total``. Rows of ``right`` are read in whole vectors.

    Args:
        places: For each array, where the tile's part starts and two strides. Those of ``total`` and ``right`` are
            between rows and between vectors; those of ``left`` are between rows and between columns.
        shape: The tile's rows and columns, at most what the registers hold, and the length of the sums.
    """
    triple = numba.types.UniTuple(numba.int64, 3)
    return _operation(numba.void(total, left, right, numba.types.UniTuple(triple, 3), triple), _emit_tile)


def _emit_tile(emit: _Emitter, total: Any, left: Any, right: Any, places: Any, shape: Any) -> None:
    builder, lanes = emit.builder, emit.type.count
    rows, columns, depth = cgutils.unpack_tuple(builder, shape)

    def address(data: Any, place: Any, row: Any, column: Any) -> Any:
        start, *strides = cgutils.unpack_tuple(builder, place)
        steps = map(builder.mul, (row, column), strides)
        return builder.gep(data, [functools.reduce(builder.add, steps, start)])

    arrays = zip((total, left, right), cgutils.unpack_tuple(builder, places), strict=True)
    of_total, of_left, of_right = (functools.partial(address, *each) for each in arrays)
    # Spare rows repeat the first, and are not stored.
    exists = [builder.icmp_signed("<", _INDEX(row), rows) for row in range(TILE_ROWS)]
    own = [builder.select(exists[row], _INDEX(row), _INDEX(0)) for row in range(TILE_ROWS)]
    needed = builder.sdiv(builder.add(columns, _INDEX(lanes - 1)), _INDEX(lanes))
    for vectors in range(1, TILE_VECTORS + 1):
        with builder.if_then(builder.icmp_signed("==", needed, _INDEX(vectors))):
            sums = [[cgutils.alloca_once_value(builder, emit.zero) for _ in range(vectors)] for _ in own]
            with cgutils.for_range(builder, depth) as loop:
                factors = [emit.load(of_right(loop.index, _INDEX(place))) for place in range(vectors)]
                for row, of_row in zip(own, sums, strict=True):
                    entry = emit.everywhere(builder.load(of_left(row, loop.index)))
                    for factor, each in zip(factors, of_row, strict=True):
                        builder.store(emit.plus_product(builder.load(each), entry, factor), each)
            last_lanes = builder.sub(columns, _INDEX((vectors - 1) * lanes))
            for row, of_row in enumerate(sums):
                with builder.if_then(exists[row], likely=True):
                    for place, each in enumerate(of_row):
                        at, count = of_total(_INDEX(row), _INDEX(place)), last_lanes if place == vectors - 1 else None
                        emit.store(at, builder.fadd(emit.load(at, count), builder.load(each)), count)
