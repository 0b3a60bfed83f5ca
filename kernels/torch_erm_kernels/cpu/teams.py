"""Compiled code that hands a kernel's parts to OpenMP's workers, which then never wait for Python's lock.

Through Python, a hand-over costs 30 to 100 microseconds, and eats the gain on any pass below a millisecond. This
module uses parts of Numba that are not public, and ``jit`` does without it if it fails.
"""

from __future__ import annotations

import contextlib
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

_INDEX, _WORD, _ADDRESS = ir.IntType(64), ir.IntType(32), cgutils.voidptr_t
_WORKER = ir.FunctionType(ir.VoidType(), [_ADDRESS])
_START = ir.FunctionType(ir.VoidType(), [_WORKER.as_pointer(), _ADDRESS, _WORD])
_END = ir.FunctionType(ir.VoidType(), [])


def _type_run_parts(typing_context: Any, function: Any, job: Any, results: Any, arguments: Any) -> Any:
    call = function.get_call_type(typing_context, (*arguments, numba.int64, numba.int64), {})

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _, of_job, of_results, of_arguments = values
        # The next part to take, whether any has failed, and the inputs.
        fields = _INDEX(0), _INDEX(0), of_job, context.make_array(results)(context, builder, of_results).data
        shared = cgutils.alloca_once_value(builder, cgutils.make_anonymous_struct(builder, (*fields, of_arguments)))
        worker = _worker(context, builder.module, function.dispatcher.overloads[call.args], shared.type)
        start, end, threads = cgutils.unpack_tuple(builder, of_job)[:3]
        address, is_shared = builder.bitcast(shared, _ADDRESS), builder.icmp_signed(">", threads, _INDEX(1))
        with builder.if_then(is_shared):
            builder.call(builder.inttoptr(start, _START.as_pointer()), [worker, address, builder.trunc(threads, _WORD)])
        builder.call(worker, [address])
        with builder.if_then(is_shared):
            builder.call(builder.inttoptr(end, _END.as_pointer()), [])
        return builder.load(cgutils.gep_inbounds(builder, shared, 0, 1))

    return numba.int64(function, job, results, arguments), generate


def _worker(context: Any, module: Any, compiled: Any, shared_type: Any) -> Any:
    """Return a function that runs parts until none is left."""
    worker = ir.Function(module, _WORKER, module.get_unique_name("take_parts"))
    worker.linkage = "internal"
    worker.attributes.add("noinline")
    with contextlib.suppress(TypeError):
        set.add(worker.attributes, '"prefer-vector-width"="512"')
    builder, signature = ir.IRBuilder(worker.append_basic_block()), compiled.signature
    shared = builder.bitcast(worker.args[0], shared_type)
    next_part, failures, *inputs = (cgutils.gep_inbounds(builder, shared, 0, field) for field in range(5))
    job, results, of_arguments = map(builder.load, inputs)
    parts, first, count, spares, spare_bytes = cgutils.unpack_tuple(builder, job)[3:]
    with cgutils.for_range(builder, parts):
        part = builder.atomic_rmw("add", next_part, _INDEX(1), "monotonic")
        with builder.if_then(builder.icmp_signed("<", part, parts)):
            arguments = cgutils.unpack_tuple(builder, of_arguments)
            if isinstance(last := signature.args[-3], numba.types.Array):
                array = context.make_array(last)(context, builder, arguments[-1])
                spare = builder.add(spares, builder.mul(builder.sub(part, _INDEX(1)), spare_bytes))
                has_own = builder.icmp_signed(">", builder.mul(part, spare_bytes), _INDEX(0))
                array.data = builder.select(has_own, builder.inttoptr(spare, array.data.type), array.data)
                arguments[-1] = array._getvalue()
            for end in (part, builder.add(part, _INDEX(1))):
                arguments.append(builder.add(first, builder.sdiv(builder.mul(count, end), parts)))
            status, value = context.call_internal_no_propagate(builder, compiled.fndesc, signature, arguments)
            builder.atomic_rmw("add", failures, builder.zext(status.is_error, _INDEX), "monotonic")
            if signature.return_type != numba.none:
                number = context.cast(builder, value, signature.return_type, numba.float64)
                builder.store(number, builder.gep(results, [part]))
    builder.ret_void()
    context.add_linking_libs([compiled.library])
    return worker


# run_parts(function, job, results, arguments) calls function(*arguments, start, stop) for each part of a jit.Job, and
# writes any results. It returns the number of parts that have raised an error.
run_parts: Any = intrinsic(_type_run_parts)
