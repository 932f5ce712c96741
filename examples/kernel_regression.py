"""Kernel ridge regression without the kernel matrix.

python examples/kernel_regression.py [points]
"""

import sys
import time

import numpy as np

import adasketch


def truth(X: np.ndarray) -> np.ndarray:
    return np.sin(X[:, 0] * X[:, 1]) + np.cos(X[:, 2:].sum(axis=1))


def main(count: int = 3000) -> None:
    rng = np.random.default_rng(0)
    X, X_new = rng.standard_normal((count, 5)), rng.standard_normal((1000, 5))
    y = truth(X) + 0.1 * rng.standard_normal(count)

    K = adasketch.KernelMatrix(X, "matern32", length_scale=2.0, ridge=1e-2)
    start = time.perf_counter()
    result = adasketch.solve(K, y, rtol=1e-4, workers=-1)
    assert result.converged
    print(f"{result.plan}: {time.perf_counter() - start:.1f} s")
    print(f"The matrix would have taken {8 * count**2 / 1e6:.0f} MB.")

    error = np.std(K.predict(X_new, result.x) - truth(X_new)) / np.std(truth(X_new))
    print(f"Error on new points: {error:.0%} of the function's spread.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
