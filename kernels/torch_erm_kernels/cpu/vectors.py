"""Operations on whole vector registers, where Numba's loops would spend their time on set-up or on memory."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from ..interface import Array

LANES = 8
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_FUSED = ("contract",)


def aligned_zeros(rows: int, width: int) -> Array:
    """``width`` is a multiple of ``LANES``. A vector that straddled two cache lines would cost twice."""
    spare = np.zeros(rows * width + LANES)
    return spare[-spare.ctypes.data // spare.itemsize % LANES :][: rows * width].reshape(rows, width)


class _Vectors:
    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.builder = builder
        self._array: Callable[[int], Any]
        self._array = lambda place: context.make_array(signature.args[place])(context, builder, arguments[place])

    def address(self, place: int, *offsets: Any) -> Any:
        """Return where the array argument at ``place`` has its entry at the sum of these offsets."""
        address = self._array(place).data
        for offset in offsets:
            address = self.builder.gep(address, [ir.IntType(64)(offset) if isinstance(offset, int) else offset])
        return address

    def address_of_vector(self, place: Any) -> Any:
        return self.address(0, self.builder.mul(place, place.type(LANES)))

    def load(self, address: Any) -> Any:
        return self.builder.load(self.builder.bitcast(address, _DOUBLES.as_pointer()), align=1)

    def add_to(self, address: Any, vector: Any) -> None:
        self.store(address, self.builder.fadd(self.load(address), vector, flags=_FUSED))

    def store(self, address: Any, vector: Any) -> None:
        self.builder.store(vector, self.builder.bitcast(address, _DOUBLES.as_pointer()), align=1)


def _filled(builder: Any, number: Any) -> Any:
    vector = builder.insert_element(ir.Constant(_DOUBLES, ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))


def _scaled(builder: Any, vector: Any, factor: Any) -> Any:
    return builder.fmul(_filled(builder, factor), vector, flags=_FUSED)


class _LanesType(numba.types.Type):  # type: ignore[misc]
    """``LANES`` numbers in float64, which a kernel can keep in a variable, and so in a register."""


_IN_LANES = _LanesType("lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _DOUBLES))


def _type_filled_lanes(typing_context: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _filled(builder, arguments[0])

    return _IN_LANES(numba.float64), generate


def _type_load_lanes(typing_context: Any, source: Any, place: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = _Vectors(context, builder, signature, arguments)
        return vectors.load(vectors.address_of_vector(arguments[1]))

    return _IN_LANES(source, numba.int64), generate


def _type_store_lanes(typing_context: Any, target: Any, place: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = _Vectors(context, builder, signature, arguments)
        vectors.store(vectors.address_of_vector(arguments[1]), arguments[2])
        return context.get_dummy_value()

    return numba.void(target, numba.int64, _IN_LANES), generate


def _type_plus_scaled(typing_context: Any, total: Any, vector: Any, factor: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(arguments[0], _scaled(builder, *arguments[1:]), flags=_FUSED)

    return _IN_LANES(_IN_LANES, _IN_LANES, numba.float64), generate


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
            zero = ir.Constant(_DOUBLES, None)
            sums = {lane: cgutils.alloca_once_value(builder, zero) for lane in range(first, first + at_a_time)}
            with cgutils.for_range(builder, rows) as loop:
                row = builder.mul(loop.index, rows.type(LANES))
                vector = vectors.load(vectors.address(4, row))
                for lane, own in sums.items():
                    product = _scaled(builder, vector, builder.load(vectors.address(3, row, lane)))
                    builder.store(builder.fadd(builder.load(own), product, flags=_FUSED), own)
            for lane, own in sums.items():
                vectors.add_to(vectors.address(0, at, builder.mul(width, width.type(lane))), builder.load(own))
        return context.get_dummy_value()

    return numba.void(total, numba.int64, numba.int64, left, right, numba.int64), generate


# Their arrays are contiguous, and in float64.
filled_lanes: Callable[[float], Any] = intrinsic(_type_filled_lanes)
# load_lanes(source, place) and store_lanes(target, place, vector) count their places in vectors.
load_lanes: Callable[..., Any] = intrinsic(_type_load_lanes)
store_lanes: Callable[..., None] = intrinsic(_type_store_lanes)
# plus_scaled(total, vector, factor) returns total + factor * vector.
plus_scaled: Callable[..., Any] = intrinsic(_type_plus_scaled)
# copy_lanes(target, at, source, first) copies LANES numbers.
copy_lanes: Callable[..., None] = intrinsic(_type_copy_lanes)
# add_tile(total, at, width, left, right, rows) adds leftᵀ right, both rows × LANES, to a square of total.
add_tile: Callable[..., None] = intrinsic(_type_add_tile)
