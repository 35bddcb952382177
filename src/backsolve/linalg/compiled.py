"""How kernels are compiled, and how they call SciPy's BLAS and LAPACK.

A routine takes one tuple of its Fortran arguments: arrays go by address, and numbers by the address of a
copy. A character goes as its code. Integers go as 64 bits, which a little-endian routine reads rightly at
either width. Routines are linked by name and not by address, so that kernels can be cached on disk.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import get_cython_function_address, intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

LEFT, LOWER, NO, RIGHT, TRANSPOSE = map(ord, "LLNRT")


def kernel(function: Function) -> Function:
    """Compile on first use, keep the result on disk, and release the GIL."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no folder for the cache can be written
        return cast(Function, numba.njit(**options)(function))


def _routine(library: str, name: str) -> Callable[[tuple[Any, ...]], None]:
    symbol = f"backsolve_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses = []
        for kind, value in zip(signature.args[0], cgutils.unpack_tuple(builder, values[0]), strict=True):
            if isinstance(kind, types.Array):
                address = context.make_array(kind)(context, builder, value).data
            else:
                wide = types.int64 if isinstance(kind, types.Integer) else kind
                address = cgutils.alloca_once_value(builder, context.cast(builder, value, kind, wide))
            addresses.append(builder.bitcast(address, cgutils.voidptr_t))
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(addresses))
        builder.call(cgutils.get_or_insert_function(builder.module, shape, symbol), addresses)
        return context.get_dummy_value()

    def call(typing_context: Any, arguments: Any) -> Any:
        return types.none(arguments), emit

    return cast(Callable[[tuple[Any, ...]], None], intrinsic(call))


dgemm, dgemv, dsyrk, dtrmm, sgemm = (
    _routine("blas", name) for name in ("dgemm", "dgemv", "dsyrk", "dtrmm", "sgemm")
)
dgetrf, dgetri, dpotrf, dtrtri = (
    _routine("lapack", name) for name in ("dgetrf", "dgetri", "dpotrf", "dtrtri")
)
