"""The decorators that all kernels are written with. They own the flags and the caching.

Under ``NUMBA_DISABLE_JIT=1`` the same source runs as plain Python.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, overload, overload_method, register_jitable

from . import notice  # noqa: F401
from .numba_private import (
    OUTSIDE_TYPES,
    cache_on_disk,
    compile_once,
    is_ours,
    lean_code,
    link_only,
    reference_maker,
)

Array = np.ndarray[Any, Any]
Scalar = complex  # an entry of A or of a vector: real or complex, in either precision
Function = TypeVar("Function", bound=Callable[..., Any])

INTERPRETED = bool(numba.config.DISABLE_JIT)

# Never the flags that assume no NaN: divergence and bad input are noticed through NaN.
_FLAGS = {"fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy", **lean_code()}
_PART = {**_FLAGS, **link_only(), "forceinline": False}
_INLINE = {**_PART, "forceinline": True}
_PYTHON_CLASSES = {numba.types.NoneType: type(None), numba.types.Float: np.floating}

# An unsigned index skips the test for a negative one, which would keep a loop from vectorising.
at: Any = int if INTERPRETED else np.uint64
signed: Any = int if INTERPRETED else np.int64

# For a kernel's large arguments, before it hands them to its parts.
by_reference: Any = (lambda value: value) if INTERPRETED else reference_maker()


def kernel(function: Function) -> Function:
    """An entry point for Python: releases the GIL and is cached on disk."""
    if INTERPRETED:
        return cast(Function, np.errstate(all="ignore")(function))
    compiled = functools.partial(numba.njit, function, nogil=True, **_FLAGS)
    if not is_ours(function):
        return cast(Function, compiled())
    if not cache_on_disk(dispatcher := compiled()):
        with contextlib.suppress(RuntimeError):  # with nowhere to write, each process compiles
            dispatcher = compiled(cache=True)
    return cast(Function, dispatcher)


def _callable_by_kernels(function: Function, options: dict[str, Any]) -> Function:
    compile_once(register_jitable(**options)(function))
    return function


def part(function: Function) -> Function:
    """A function that kernels call."""
    return _callable_by_kernels(function, _PART)


def inline(function: Function) -> Function:
    """A part that is always inlined."""
    return _callable_by_kernels(function, _INLINE)


def exact(function: Function) -> Function:
    """An inlined part whose arithmetic is never reordered."""
    return _callable_by_kernels(function, {**_INLINE, "fastmath": {"contract"}})


def generic(default: Callable[..., Any]) -> Any:
    """An inlined part chosen, at compile time, by the class of its first argument.

    ``@f.register(SomeTuple)`` adds an implementation. Its name must be unique in its module:
    compiled symbols are named after it, and cached ones from several processes meet in one.
    """
    dispatch = functools.singledispatch(default)

    def choose(*types: Any) -> Callable[..., Any]:
        plain = _PYTHON_CLASSES.get(type(types[0]), object)
        return dispatch.dispatch(getattr(types[0], "instance_class", plain))

    def register(kind: type) -> Callable[[Function], Function]:
        def add(function: Function) -> Function:
            if not is_ours(function):
                OUTSIDE_TYPES.add(kind.__name__)
            return cast(Function, register_plainly(kind, function))

        return add

    register_plainly, dispatch.register = dispatch.register, register  # type: ignore[assignment, method-assign]
    overload(dispatch, jit_options=_INLINE, strict=False)(choose)
    compile_once(dispatch)
    return dispatch


def method_of(kind: Any, function: Callable[..., Any]) -> None:
    """Make an inlined part of a function, as a method of a Numba type."""
    choose = functools.wraps(function)(lambda *_: function)
    overload_method(kind, function.__name__, jit_options=_INLINE, strict=False)(choose)


def if_types(fit: Callable[..., bool], function: Function, otherwise: Function) -> Function:
    """An inlined part: ``function`` if its arguments' types ``fit``, and else ``otherwise``."""

    def choose(*arguments: Any) -> Function:
        return function if fit(*arguments) else otherwise

    def dispatch(*arguments: Any) -> Any:
        return choose(*arguments)(*arguments)

    overload(dispatch, jit_options=_INLINE, strict=False)(choose)
    return cast(Function, dispatch)


def dtype_of(array: Any) -> np.dtype[Any]:
    """Of an array, or of Numba's type for one."""
    return np.dtype(str(array.dtype))


def _bitcast(source: str, target: str) -> Any:
    """A scalar's bits, read as another type."""
    if INTERPRETED:
        return lambda value: np.array(value, source).view(target).item()

    def typed(_context: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))

        return getattr(numba, target)(getattr(numba, source)), generate

    return intrinsic(typed)


bits_of = _bitcast("float64", "int64")
float_of = _bitcast("int64", "float64")


def _exponent_adder() -> Any:
    """times_two_to(value, k) for a whole k of the same float type. The result must be normal."""
    if INTERPRETED:
        return lambda value, k: math.ldexp(value, int(k))

    def typed(_context: Any, value: Any, k: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            kind, whole = arguments[0].type, ir.IntType(value.bitwidth)
            digits = int(np.finfo(value.name).nmant)
            # Added to 1.5·2^digits, k stands in the last bits.
            bits = builder.bitcast(builder.fadd(arguments[1], kind(1.5 * 2**digits)), whole)
            raised = builder.add(
                builder.bitcast(arguments[0], whole), builder.shl(bits, whole(digits))
            )
            return builder.bitcast(raised, kind)

        return value(value, value), generate

    return intrinsic(typed)


times_two_to = _exponent_adder()


def _prefetcher() -> Any:
    """prefetch(vector, k) starts to bring vector[k] into the cache, and does not wait for it."""
    if INTERPRETED:
        return lambda vector, k: None

    def typed(_context: Any, vector: Any, k: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            word, address = ir.IntType(32), ir.IntType(8).as_pointer()
            kind = ir.FunctionType(ir.VoidType(), [address, word, word, word])
            hint = builder.module.declare_intrinsic("llvm.prefetch.p0i8", fnty=kind)
            data = context.make_array(vector)(context, builder, arguments[0]).data
            place = builder.bitcast(builder.gep(data, [arguments[1]]), address)
            builder.call(hint, [place, word(0), word(3), word(1)])  # to read, to keep, data
            return context.get_dummy_value()

        return numba.void(vector, numba.uint64), generate

    return intrinsic(typed)


prefetch = _prefetcher()


def _exchanger() -> Any:
    """exchange(cell, value) stores an integer in cell[0] and returns the old one, atomically."""

    def interpreted(cell: Array, value: int) -> int:
        old, cell[0] = cell[0], value
        return int(old)

    def typed(_context: Any, cell: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            data = context.make_array(cell)(context, builder, arguments[0]).data
            return builder.atomic_rmw("xchg", data, arguments[1], "acq_rel")

        return numba.int64(cell, numba.int64), generate

    return interpreted if INTERPRETED else intrinsic(typed)


exchange = _exchanger()


def _typed_vector_at(_context: Any, pointer: Any, length: Any) -> Any:
    kind = pointer.dtype[::1]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, (data, count) = context.make_array(kind)(context, builder), arguments
        size = count.type(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
        vector.data, vector.nitems, vector.itemsize = data, count, size
        vector.shape = builder.insert_value(vector.shape, count, 0)
        vector.strides = builder.insert_value(vector.strides, size, 0)
        return vector._getvalue()

    return kind(pointer, numba.intp), generate


# vector_at(pointer, length) is `numba.carray`, which does not compile without reference counts.
vector_at: Any = intrinsic(_typed_vector_at)


def specialised(function: Any, *arguments: Any) -> Any:
    """A kernel's code for exactly the types of these arguments, which it does not check again."""
    return function.compile(tuple(map(numba.typeof, arguments)))
