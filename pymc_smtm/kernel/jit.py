"""How the kernel is compiled, and how it calls code that was compiled later."""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic, register_jitable

from pymc_smtm.kernel.sources import digest

#: This ends the name of every function that is cached.
SOURCES = digest("kernel", "targets")
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def compiled(function: Callable[..., Any]) -> Any:
    """Compile `function`, which must not allocate, and keep it in Numba's disk cache.

    Reference counting is off, because it would cost more than a cheap density does.
    ``fastmath`` is off, because it would make the tests for NaN false.
    """
    # Numba's cache watches only a function's own file, yet holds the code of its callees too.
    # It is found by this name, so an edit to any file with such callees leaves it behind.
    function.__qualname__ += f"_{SOURCES}"
    try:
        return numba.njit(function, cache=True, nogil=True, **_OPTIONS)
    except RuntimeError:  # Nowhere to write the cache.
        return numba.njit(function, nogil=True, **_OPTIONS)


def inner(function: Callable[..., Any], **options: Any) -> Any:
    """Like `compiled`, for a function that only compiled code calls. To Python it stays as it is.

    Unpacking Python's arguments takes longer to compile than most of these functions do.
    """
    return register_jitable(**_OPTIONS, **options)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Like `inner`, for a large function with one caller, so that it is compiled only there."""
    return numba.njit(function, inline="always", **_OPTIONS)


def vectorised(function: Callable[..., Any]) -> Any:
    """Like `inner`, but sums may be reordered so that they use SIMD."""
    return inner(function, fastmath={"reassoc", "contract"})


@intrinsic
def call_address(typing_context: Any, address: Any, returns: Any, arguments: Any) -> Any:
    """Call the C function at `address` with a tuple of numbers; `returns` is a NumPy type.

    An address is a plain integer to Numba, so one cached kernel serves every model.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kinds = [context.get_value_type(kind) for kind in signature.args[2]]
        function = ir.FunctionType(context.get_value_type(signature.return_type), kinds)
        pointer = builder.inttoptr(values[0], function.as_pointer())
        return builder.call(
            pointer, [builder.extract_value(values[2], i) for i in range(len(kinds))]
        )

    return returns.instance_type(address, returns, arguments), generate


@intrinsic
def as_pointer(typing_context: Any, address: Any) -> Any:
    """Turn an integer into a pointer that `numba.carray` accepts."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(numba.types.voidptr))

    return numba.types.voidptr(address), generate
