"""Operations on whole vector registers, where Numba's loops would spend their time on set-up or on memory."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from ..interface import Array

LANES = 8
_FUSED = ("contract",)


def aligned_zeros(rows: int, width: int, dtype: Any = np.float64) -> Array:
    """``width`` is a multiple of ``LANES``. A vector that straddled two cache lines would cost twice."""
    spare = np.zeros(rows * width + LANES, dtype)
    return spare[-spare.ctypes.data // spare.itemsize % LANES :][: rows * width].reshape(rows, width)


class _Vectors:
    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.builder = builder
        self.kind = ir.VectorType(context.get_value_type(signature.args[0].dtype), LANES)
        self._array: Callable[[int], Any]
        self._array = lambda place: context.make_array(signature.args[place])(context, builder, arguments[place])

    def address(self, place: int, *offsets: Any) -> Any:
        """Return where the array argument at ``place`` has its entry at the sum of these offsets."""
        address = self._array(place).data
        for offset in offsets:
            address = self.builder.gep(address, [ir.IntType(64)(offset) if isinstance(offset, int) else offset])
        return address

    def load(self, address: Any) -> Any:
        return self.builder.load(self.builder.bitcast(address, self.kind.as_pointer()), align=1)

    def add_to(self, address: Any, vector: Any) -> None:
        self.store(address, self.builder.fadd(self.load(address), vector, flags=_FUSED))

    def store(self, address: Any, vector: Any) -> None:
        self.builder.store(vector, self.builder.bitcast(address, self.kind.as_pointer()), align=1)

    def scaled(self, vector: Any, factor: Any) -> Any:
        factors = ir.Constant(self.kind, ir.Undefined)
        for lane in range(LANES):
            factors = self.builder.insert_element(factors, factor, ir.IntType(32)(lane))
        return self.builder.fmul(factors, vector, flags=_FUSED)


def _type_add_lanes(typing_context: Any, target: Any, at: Any, source: Any, first: Any, factor: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = _Vectors(context, builder, signature, arguments)
        product = vectors.scaled(vectors.load(vectors.address(2, arguments[3])), arguments[4])
        vectors.add_to(vectors.address(0, arguments[1]), product)
        return context.get_dummy_value()

    return numba.void(target, numba.int64, source, numba.int64, target.dtype), generate


def _type_copy_lanes(typing_context: Any, target: Any, at: Any, source: Any, first: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = _Vectors(context, builder, signature, arguments)
        vectors.store(vectors.address(0, arguments[1]), vectors.load(vectors.address(2, arguments[3])))
        return context.get_dummy_value()

    return numba.void(target, numba.int64, source, numba.int64), generate


def _type_add_tile(typing_context: Any, total: Any, at: Any, width: Any, left: Any, right: Any, rows: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors, (_, at, width, _, _, rows) = _Vectors(context, builder, signature, arguments), arguments
        # As many sums at a time as the registers hold.
        at_a_time = LANES if "+avx512f" in context.codegen().magic_tuple()[2] else LANES // 2
        for first in range(0, LANES, at_a_time):
            zero = ir.Constant(vectors.kind, None)
            sums = {lane: cgutils.alloca_once_value(builder, zero) for lane in range(first, first + at_a_time)}
            with cgutils.for_range(builder, rows) as loop:
                row = builder.mul(loop.index, rows.type(LANES))
                vector = vectors.load(vectors.address(4, row))
                for lane, own in sums.items():
                    product = vectors.scaled(vector, builder.load(vectors.address(3, row, lane)))
                    builder.store(builder.fadd(builder.load(own), product, flags=_FUSED), own)
            for lane, own in sums.items():
                vectors.add_to(vectors.address(0, at, builder.mul(width, width.type(lane))), builder.load(own))
        return context.get_dummy_value()

    return numba.void(total, numba.int64, numba.int64, left, right, numba.int64), generate


# Their arrays are contiguous, and of one dtype.
# add_lanes(target, at, source, first, factor) adds factor times LANES numbers of source to as many of target.
add_lanes: Callable[..., None] = intrinsic(_type_add_lanes)
# copy_lanes(target, at, source, first) copies them.
copy_lanes: Callable[..., None] = intrinsic(_type_copy_lanes)
# add_tile(total, at, width, left, right, rows) adds leftᵀ right, both rows × LANES, to a square of total.
add_tile: Callable[..., None] = intrinsic(_type_add_tile)
