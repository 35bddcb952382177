"""Operations on vectors, tensors and complex values, for an equation's functions and for arrays of numbers alike.

A tensor's indices come first. NumPy's `@`, `.T`, `np.eye`, `np.outer`, `np.conj` and `abs` work on symbols as they are.
"""

from typing import Any

import numpy as np

from backsolve.errors import InputError
from backsolve.physics.equation.functions import Expression, Operand, either


def _square(tensor: Operand, name: str) -> Any:
    array = np.asarray(tensor)
    if array.ndim < 2 or array.shape[0] != array.shape[1] or len(array) > 3:
        hint = "; the gradient of a scalar is a vector, so give state=State(vector=True)" * (array.ndim == 1)
        raise InputError(f"{name} takes a square tensor, not an array of shape {array.shape}{hint}")
    return array


def sym(tensor: Operand) -> Expression:
    """The symmetric part (A + Aᵀ) / 2. That of a displacement's gradient is the strain.

    Args:
        tensor: A square tensor, such as `grad_u` of a vector state.
    """
    array = _square(tensor, "sym")
    return (array + array.swapaxes(0, 1)) / 2


def trace(tensor: Operand) -> Expression:
    """The sum of the diagonal. That of a vector's gradient is its divergence.

    Args:
        tensor: A square tensor.
    """
    return np.trace(_square(tensor, "trace"))


def inner(first: Operand, second: Operand) -> Expression:
    """The sum of the products of all entries: a · b of vectors, and A : B of tensors. Neither is conjugated.

    Args:
        first: A vector or a tensor.
        second: Another of the same shape.
    """
    if np.shape(first) != np.shape(second):
        raise InputError(f"inner takes two arrays of one shape, not {np.shape(first)} and {np.shape(second)}")
    return np.sum(np.asarray(first) * np.asarray(second))


def _cofactors(a: Any) -> Any:
    if len(a) < 3:
        return np.ones_like(a) if len(a) == 1 else np.array([[a[1, 1], -a[1, 0]], [-a[0, 1], a[0, 0]]])
    return np.array(
        [[a[i - 2, j - 2] * a[i - 1, j - 1] - a[i - 2, j - 1] * a[i - 1, j - 2] for j in range(3)] for i in range(3)]
    )


def det(tensor: Operand) -> Expression:
    """The determinant.

    Args:
        tensor: A square tensor.
    """
    array = _square(tensor, "det")
    return np.sum(array[0] * _cofactors(array)[0], axis=0)


def inv(tensor: Operand) -> Expression:
    """The inverse.

    Args:
        tensor: A square tensor.
    """
    return _cofactors(_square(tensor, "inv")).swapaxes(0, 1) / det(tensor)


def _part(index: int, value: Operand) -> Expression:
    def symbolic(_: Any, each: Any) -> Any:
        from backsolve.physics.equation.complex_parts import parts

        return parts(each)[index]

    return either(np.imag if index else np.real, symbolic, (value,))


def real(value: Operand) -> Expression:
    """The real part, for use in an equation's functions, where NumPy's does not see it.

    Args:
        value: A number, an array, or an expression in the function's arguments.
    """
    return _part(0, value)


def imag(value: Operand) -> Expression:
    """The imaginary part, for use in an equation's functions, where NumPy's does not see it.

    Args:
        value: A number, an array, or an expression in the function's arguments.
    """
    return _part(1, value)
