"""How kernels are compiled. ``cache``, ``compiler`` and ``teams`` use private parts of Numba, and are optional."""

from __future__ import annotations

import contextlib
import importlib
import types
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

# Without the no-NaN and no-infinity flags, so that divergence stays visible.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
_BITS_IN_A_LINE = 512


def _optional(name: str) -> Any:
    with contextlib.suppress(ImportError, AttributeError, TypeError):
        return importlib.import_module(f".{name}", __package__)
    return None


_cache, _compiler, _teams = _optional("cache"), _optional("compiler"), _optional("teams")
_uncached: list[str] = []


def description() -> str:
    """Say which of the two have been done without so far."""
    way = "by the lean pipeline" if _compiler and not _compiler.failures else "in the public way, which is slower"
    return f"kernels are compiled {way}, and {'not ' * bool(_uncached or _cache.failures)}cached on disk"


@contextlib.contextmanager
def _jit_enabled() -> Iterator[None]:
    """Override NUMBA_DISABLE_JIT. Run as Python, kernels would sum float32 data in float32, and spoil the proofs."""
    before, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, False
    try:
        yield
    finally:
        numba.config.DISABLE_JIT = before


def _dispatcher(function: Function, fastmath: set[str] | bool, *, is_inlined: bool) -> Any:
    options = _compiler.options(is_inlined) if _compiler else {}
    with _jit_enabled():
        dispatcher = numba.njit(fastmath=fastmath, error_model="numpy", nogil=True, **options)(function)
    if numba.config.DISABLE_JIT:
        dispatcher.compile = _jit_enabled()(dispatcher.compile)
    return dispatcher


def _compile_cached(function: Function, fastmath: set[str] | bool) -> Function:
    dispatcher = _dispatcher(function, fastmath, is_inlined=False)
    try:
        dispatcher._cache = _cache.KernelCache(function)
    except (RuntimeError, AttributeError, TypeError):
        # No folder is writable, or Numba has changed. Its public cache can mix up two processes' kernels.
        _uncached.append(function.__name__)
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. Sums may be reordered."""
    return _compile_cached(function, _FAST_MATH)


def exact_kernel(function: Function) -> Function:
    """Compile a function that Python calls, with strict IEEE arithmetic."""
    return _compile_cached(function, False)


def _compile_inline(function: Function, fastmath: set[str] | bool) -> Function:
    return cast(Function, _dispatcher(function, fastmath, is_inlined=True))


def helper(function: Function) -> Function:
    """Compile a function that only kernels call, and inline it there."""
    return _compile_inline(function, _FAST_MATH)


def exact_helper(function: Function) -> Function:
    """Like ``helper``, with strict IEEE arithmetic."""
    return _compile_inline(function, False)


def ordered_helper(function: Function) -> Function:
    """Like ``helper``, but sums keep their order. Only multiply-adds are fused."""
    return _compile_inline(function, {"contract"})


def as_kernel(inlined: Function) -> Function:
    """Compile a ``helper`` for Python to call too."""
    return kernel(cast(Any, inlined).py_func)  # type: ignore[no-any-return]


class Job(NamedTuple):
    """So many ``items`` from ``first`` on, in ``parts`` runs for a team of ``threads``.

    Attributes:
        start, end: The addresses of OpenMP's functions that do so to a team.
        spares, spare_bytes: Where each part after the first has its own copy of the last argument, if it has one.
    """

    start: int = 0
    end: int = 0
    threads: int = 1
    parts: int = 1
    first: int = 0
    items: int = 0
    spares: int = 0
    spare_bytes: int = 0


class ThreadedKernel:
    """A kernel that ``threads`` can share out without Python.

    Its last arguments are ``start`` and ``stop``, and it returns a float or nothing.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._plain = kernel(function)
        self._of_a_team = None
        if _teams is not None:
            # Numba cannot cache a closure over a kernel, so the entry finds its own among its globals.
            names = {"__name__": function.__module__, "_run_parts": _teams.run_parts, "_body": helper(function)}
            entry = types.FunctionType(_entry.__code__, names, function.__name__)
            entry.__qualname__ = f"{function.__module__.rpartition('.')[2]}_{function.__name__}"
            self._of_a_team = kernel(entry)

    def __call__(self, *arguments: Any) -> float:
        start, stop = int(arguments[-2]), int(arguments[-1])
        results = self.run(Job(first=start, items=stop - start), arguments[:-2])
        return self._plain(*arguments) if results is None else results[0]

    def run(self, job: Job, arguments: tuple[Any, ...]) -> list[float] | None:
        """Return each part's result, or ``None`` if this Numba cannot compile a team's entry."""
        if self._of_a_team is None:
            return None
        results = np.zeros(job.parts)
        try:
            failures = self._of_a_team(tuple(job), results, *arguments)
        except Exception:
            # Only compiling can raise. An error in the kernel itself comes up again from the plain one.
            self._of_a_team = None
            return None
        if failures:
            raise IndexError(f"{self._plain.__name__} has read or written out of bounds.")
        return results.tolist()


def threaded_kernel(function: Function) -> Function:
    return cast(Function, ThreadedKernel(function))


def _entry(job: tuple[int, ...], results: Any, *arguments: Any) -> Any:
    return _run_parts(_body, job, results, arguments)  # type: ignore[name-defined]  # noqa: F821


def _emit_prefetch(context: Any, builder: Any, kind: Any, array: Any, position: Any) -> None:
    data = context.make_array(kind)(context, builder, array).data
    address = builder.bitcast(builder.gep(data, [position]), cgutils.voidptr_t)
    word = ir.IntType(32)
    declaration = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
    function = cgutils.get_or_insert_function(builder.module, declaration, "llvm.prefetch.p0")
    read, keep_close, data_cache = word(0), word(3), word(1)
    builder.call(function, [address, read, keep_close, data_cache])


def _type_prefetch(typing_context: Any, array: Any, position: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _emit_prefetch(context, builder, array, *arguments)
        return context.get_dummy_value()

    return numba.void(array, numba.int64), generate


def _type_prefetch_span(typing_context: Any, array: Any, start: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if array != numba.none:
            values, first, count = arguments
            in_a_line = first.type(_BITS_IN_A_LINE // array.dtype.bitwidth)
            with cgutils.for_range_slice(builder, first, builder.add(first, count), in_a_line) as (position, _):
                _emit_prefetch(context, builder, array, values, position)
        return context.get_dummy_value()

    return numba.void(array, numba.int64, numba.int64), generate


def _type_widest_vectors(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # llvmlite's own add() knows no attributes with values.
        with contextlib.suppress(TypeError):
            set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return numba.void(), generate


# Lets loops use AVX-512, where there is any. LLVM vectorises a helper before or after inlining it, so call it in both.
use_widest_vectors: Callable[[], None] = intrinsic(_type_widest_vectors)
# Hints that array[position] is needed soon. A position out of range is harmless.
prefetch: Callable[[Any, Any], None] = intrinsic(_type_prefetch)
# The same for so many entries from a position on, of an array that may be None.
prefetch_span: Callable[[Any, Any, int], None] = intrinsic(_type_prefetch_span)
