"""A `LinearOperator` in the place of a stored A. It gives products, and nothing else."""

import math
from typing import Any

import numpy as np

from .._input.blas import inverse_or_zero
from .._input.checks import Array, as_numbers, require_finite
from .._input.lazy import lazy
from .._input.precision import double, working_dtype
from .._input.storage import by_parts
from ..kernels.driving.iterates import EMPTY_ROW, Norms
from .problem import Problem

_PROBES = 2  # of each side: they check the adjoint, and estimate the norms
# The share by which ⟨u, Av⟩ and ⟨Aᴴu, v⟩ may differ: well above the rounding of long sums.
_DOUBLE_MISMATCH, _SINGLE_MISMATCH = 1e-9, 1e-4
_CHANCE = 1e-2  # that any estimate of equal norms falls so low as to be believed


def _dtype_of(source: Any) -> np.dtype[Any]:
    """An operator that declares none is in double precision, and complex if a product is."""
    if source.dtype is not None:
        return np.dtype(source.dtype)
    image = as_numbers("A.matvec", source.matvec(np.ones(source.shape[1])))
    return np.dtype(double(image.dtype))


class ProductProblem(Problem):
    """Its norms are estimates from random probes. They only scale tolerances."""

    has_rows = False

    def __init__(
        self, A: Any, damp: float = 0.0, weights: Any = None, memory_limit: float | None = None
    ) -> None:
        from scipy.sparse.linalg import aslinearoperator

        self.source = aslinearoperator(A)
        dtype = working_dtype("A", _dtype_of(self.source))
        super().__init__(A.shape, dtype, damp, weights, memory_limit)

    def _product(self, vector: Array, adjoint: bool) -> Array:
        """The caller's code gets a vector of its own, in its own type and well within range."""
        name = "A.rmatvec" if adjoint else "A.matvec"
        size = 1.0 if self.dtype == self.double else float(abs(vector).max()) or 1.0
        given = np.array(vector if size == 1 else vector / size, self.dtype)
        try:
            image = self.source.rmatvec(given) if adjoint else self.source.matvec(given)
        except NotImplementedError:
            raise TypeError(
                f"{name} is not defined, and least squares needs the products with both A and its "
                "adjoint; give the LinearOperator an rmatvec (for a symmetric A, it is matvec)"
            ) from None
        image = as_numbers(name, image).reshape(-1)
        if image.dtype.kind == "c" and self.dtype.kind != "c":
            if image.imag.any():
                raise TypeError(f"{name} gives complex numbers, but A has dtype {self.dtype}")
            image = image.real
        if not math.isfinite(abs(image.sum())) and np.isfinite(vector).all():
            require_finite(f"the result of {name}", image)
        return np.multiply(image, size, dtype=self.double)  # type: ignore[no-any-return]

    def _unweighted_times(self, vectors: Array, adjoint: bool) -> Array:
        if vectors.dtype.kind == "c" and self.dtype.kind != "c":
            return by_parts(lambda parts: self._unweighted_times(parts, adjoint), vectors)
        if vectors.ndim == 1:
            return self._product(vectors, adjoint)
        return np.column_stack([self._product(vector, adjoint) for vector in vectors.T])

    def _probes(self, of_rows: bool) -> Array:
        """Standard normal, so that the mean of |(Av)_i|² is the squared norm of row i."""
        rng = np.random.default_rng([1729, of_rows])
        parts = rng.standard_normal((2, self.shape[not of_rows], _PROBES))
        return (parts[0] + 1j * parts[1]) / math.sqrt(2) if self.dtype.kind == "c" else parts[0]  # type: ignore[no-any-return]

    @lazy
    def _sums(self) -> tuple[Array, Array]:
        v, u = self._probes(False), self._probes(True)
        images, coimages = self.times(v), self.times(u, True)
        self._check_adjoint(u.conj().T @ images, coimages.conj().T @ v, images, coimages)
        return _squares(images), _squares(coimages)

    def squares(self, of_columns: bool) -> Array:
        return self._sums[of_columns]

    def _check_adjoint(self, forward: Array, backward: Array, *images: Array) -> None:
        size = max(float(np.linalg.norm(each)) for each in images)
        mismatch = float(abs(forward - backward).max()) / (size or 1.0)
        if mismatch > (_DOUBLE_MISMATCH if self.dtype == self.double else _SINGLE_MISMATCH):
            hint = "rmatvec(u) must be the conjugate transpose of A times u"
            if mismatch <= _SINGLE_MISMATCH:
                hint += "; if A computes in single precision, give it a dtype of that precision"
            raise ValueError(
                "A.rmatvec is not the adjoint of A.matvec: for random u and v, <u, matvec(v)> and "
                f"<rmatvec(u), v> differ by {mismatch:.1g} of their size; {hint}"
            )

    @lazy
    def norms(self) -> Norms:
        rows, columns = self._sums
        inverse = inverse_or_zero(rows, EMPTY_ROW)
        if np.isin(rows, (0, rows.max())).all():
            return Norms(inverse, columns * inverse.max())
        balanced = self.times(np.sqrt(inverse)[:, None] * self._probes(True), True)
        return Norms(inverse, _squares(balanced))

    def to_array(self) -> Array:
        """By a product for each row or for each column, whichever are fewer."""
        images = np.empty((self.short, self.long), self.dtype)
        for k in range(self.short):
            images[k] = self.times(np.eye(1, self.short, k, self.double)[0], self.wide)
        return images.conj() if self.wide else images.T


def _squares(images: Array) -> Array:
    """Two probes show only orders of magnitude. Estimates that chance explains get their mean."""
    squares = (abs(images) ** 2).mean(axis=1)
    live = squares[squares > 0]
    if len(live):  # with two probes an estimate is distributed exponentially about its norm
        usual, odds = np.median(live) / math.log(2), len(live) / _CHANCE
        alike = (squares > usual / odds) & (squares < usual * math.log(odds))
        squares[alike] = squares[alike].mean()
    return squares  # type: ignore[no-any-return]
