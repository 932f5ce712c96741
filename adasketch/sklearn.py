"""Estimators that stand in for scikit-learn's. They need the 'sklearn' extra."""

import math
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError:
    raise ImportError(
        "adasketch.sklearn needs scikit-learn 1.6 or later: install adasketch with its 'sklearn' "
        "extra, or run pip install scikit-learn"
    ) from None

from ._input.checks import Array, check_number
from ._input.workers import allowing, count_workers
from ._operators import KernelMatrix
from ._solver import solve

__all__ = ["KernelRidge"]

_LOST_RIDGE = 1e-15  # of the number of points, which bounds the norm of the kernel matrix
_NO_SAY = 1e25  # a point with a larger ridge has a coefficient far below the rounding of others


class KernelRidge(MultiOutputMixin, RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Kernel ridge regression that never stores the kernel matrix of a large data set.

    Parameters
    ----------
    alpha : float, or one for each target
        The ridge.
    kernel : "rbf", "matern12", "matern32" or "matern52"
    gamma : float, optional
        1/(2·length_scale²), for every kernel. By default 1/features.
    rtol : float
        The relative residual at which the solve stops.
    memory_limit, workers
        As for `adasketch.solve`.

    Attributes
    ----------
    dual_coef_ : (n,) or (n, targets) array
    X_fit_ : (n, features) array

    Examples
    --------
    >>> KernelRidge(alpha=1e-9).fit([[0], [1], [2]], [5, 7, 6]).predict([[1]]).round(6)
    array([7.])
    """

    def __init__(
        self,
        alpha: ArrayLike = 1.0,
        *,
        kernel: str = "rbf",
        gamma: float | None = None,
        rtol: float = 1e-9,
        memory_limit: float | None = None,
        workers: int = 1,
    ) -> None:
        self.alpha, self.kernel, self.gamma = alpha, kernel, gamma
        self.rtol, self.memory_limit, self.workers = rtol, memory_limit, workers

    def _matrix(self, X: Array, ridge: ArrayLike = 0.0) -> KernelMatrix:
        gamma = 1 / X.shape[1] if self.gamma is None else check_number("gamma", self.gamma, 1e-300)
        return KernelMatrix(X, self.kernel, math.sqrt(0.5 / gamma), ridge=ridge)

    def _solve(self, matrix: KernelMatrix, b: Array, weights: Array) -> Array:
        """The weights are in the ridge. Where that is lost in rounding, and the matrix is singular
        without it, they must weigh the residual instead."""
        options: Any = {"rtol": self.rtol, "memory_limit": self.memory_limit}
        options["workers"] = self.workers
        if np.min(matrix._ridge) < _LOST_RIDGE * len(b) and np.ptp(weights) > 0:
            options["weights"] = weights / weights.max()
        return solve(matrix, b, **options).x

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the targets y, one column or several, at the points that are the rows of X.

        A ``sample_weight`` w means (√W·K·√W + αI), which is the ridge α/wᵢ at point i.
        """
        points, given = validate_data(
            self, X, y, dtype=np.float64, multi_output=True, y_numeric=True
        )
        targets, weights = given.reshape(len(given), -1), _check_weights(sample_weight, len(given))
        alphas = np.array([check_number("alpha", each) for each in np.ravel(self.alpha)])
        if len(alphas) not in (1, targets.shape[1]):
            raise ValueError(
                f"alpha has {len(alphas)} entries, but y has {targets.shape[1]} targets"
            )
        alphas = np.broadcast_to(alphas, targets.shape[1])
        coefficients = np.zeros(targets.shape)
        for alpha in np.unique(alphas):
            used = weights > alpha / _NO_SAY
            if not used.any():
                continue
            matrix = self._matrix(points[used], alpha / weights[used])
            part = np.ix_(used, alphas == alpha)
            b = targets[part]
            x = self._solve(matrix, b[:, 0] if b.shape[1] == 1 else b, weights[used])
            coefficients[part] = x.reshape(b.shape)
        self.X_fit_, self.dual_coef_ = points, coefficients.reshape(given.shape)
        return self

    def predict(self, X: ArrayLike) -> Array:
        """The fitted function's values at the points that are the rows of X."""
        check_is_fitted(self)
        points = validate_data(self, X, dtype=np.float64, reset=False)
        with allowing(count_workers(self.workers)):
            return self._matrix(self.X_fit_).predict(points, self.dual_coef_)


def _check_weights(given: ArrayLike | None, count: int) -> Array:
    if given is None or np.isscalar(given):
        given = np.full(count, 1.0 if given is None else given)
    weights = check_array(given, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (count,):
        raise ValueError(f"sample_weight must have shape ({count},); got {weights.shape}")
    if (weights < 0).any() or not weights.any():
        raise ValueError("each sample_weight must be non-negative, and not every weight zero")
    return weights  # type: ignore[no-any-return]
