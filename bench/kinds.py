"""The kinds of problem that the default is raced on, each against the best standard tool for it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from . import peers
from . import workloads as make

Rival = Callable[[Any, Any], Any]


class Kind(NamedTuple):
    """``problem(size)`` gives A and b. The ``examples`` among the sizes count in the means."""

    name: str
    problem: Callable[[int], tuple[Any, Any]]
    sizes: tuple[int, ...]
    examples: tuple[int, ...]
    rivals: tuple[Rival, ...]
    target: float = 0.7
    damp: float = 0.0
    least_norm: bool = True  # whether the rivals' x is the shortest, and can be compared with ours

    @property
    def options(self) -> dict[str, Any]:
        """An iterative rival is raced at its own tolerance."""
        iterates = any(rival in peers.ITERATIVE for rival in self.rivals)
        return {"damp": self.damp, "rtol": peers.RTOL if iterates else None}


LEAST_SQUARES = peers.gelsd, peers.gelsy
KRYLOV = peers.lsqr, peers.lsmr
DEFINITE = peers.splu, peers.cg
UNSYMMETRIC = peers.spsolve, peers.bicgstab

DENSE = [
    Kind(
        "square", lambda n: make.gaussian(n, n), (200, 400, 900, 2000, 4000), (2000,), (peers.gesv,)
    ),
    Kind(
        "square, as many right-hand sides",
        lambda n: make.with_many(make.gaussian(n, n)[0], n),
        (200, 450, 1000, 2000),
        (1000,),
        (peers.gesv,),
        target=0.6,
    ),
    Kind(
        "positive definite",
        make.positive_definite,
        (200, 400, 900, 2000, 4000),
        (2000,),
        (peers.posv,),
    ),
    Kind("kernel matrix", make.kernel_matrix, (800, 1700, 3700, 8000), (8000,), (peers.posv,)),
    *(
        Kind(
            f"tall and noisy, κ = 1e{digits}",
            partial(make.tall_and_noisy, condition=10.0**digits),
            (50, 110, 230, 500),
            (500,),
            LEAST_SQUARES,
        )
        for digits in (3, 6, 10)
    ),
    Kind(
        "tall, many right-hand sides",
        lambda n: make.with_many(make.gaussian(10 * n, n)[0], 50 * n, noise=1.0),
        (20, 45, 100, 200),
        (100,),
        (peers.lstsq,),
    ),
    Kind("rank-deficient", make.rank_deficient, (100, 220, 460, 1000), (1000,), LEAST_SQUARES),
    Kind(
        "tiny, 10n × n",
        lambda n: make.regression(10 * n, n),
        (2, 5, 10, 20),
        (5,),
        (peers.lstsq,),
        0.5,
    ),
    Kind(
        "small, m × 10",
        lambda m: make.regression(m, 10),
        (300, 1000, 3000, 10_000),
        (1000,),
        (peers.lstsq,),
    ),
    Kind("wide", lambda m: make.gaussian(m, 10 * m), (50, 110, 230, 500), (), LEAST_SQUARES),
    Kind(
        "symmetric indefinite",
        make.indefinite,
        (200, 450, 1000, 2000),
        (),
        (peers.gesv, peers.sysv),
    ),
    Kind("complex square", make.complex_square, (100, 220, 460, 1000), (), (peers.gesv,)),
    Kind("single precision square", make.single_square, (200, 450, 1000, 2000), (), (peers.gesv,)),
    Kind("polynomial fit", make.polynomial_fit, (1000, 4600, 22_000, 100_000), (), LEAST_SQUARES),
]

SPARSE = [
    Kind(
        "tridiagonal",
        lambda n: make.laplacian(n, 1),
        (500, 5000, 50_000, 500_000),
        (50_000,),
        (peers.spsolve,),
    ),
    Kind(
        "banded least squares",
        make.smoother,
        (500, 5000, 50_000, 500_000),
        (50_000,),
        (peers.spsolve_normal,),
    ),
    Kind(
        "2-D grid",
        lambda n: make.laplacian(n, 2),
        (30, 55, 100, 170, 300, 700),
        (100, 300, 700),
        DEFINITE,
    ),
    Kind("3-D grid", lambda n: make.laplacian(n, 3), (10, 17, 30, 50, 80), (50,), (peers.cg,)),
    Kind(
        "convection-diffusion",
        make.convection_diffusion,
        (25, 50, 100, 250),
        (100, 250),
        UNSYMMETRIC,
    ),
    Kind(
        "tomography with damp",
        make.tomography,
        (32, 64, 128),
        (128,),
        (peers.damped_lsmr,),
        damp=peers.DAMP,
    ),
    Kind(
        "dummy variables",
        make.dummies,
        (5000, 50_000, 500_000),
        (500_000,),
        (peers.scaled_lsmr,),
        target=1 / 3,
        least_norm=False,
    ),
    Kind(
        "3-D convection-diffusion",
        partial(make.convection_diffusion, dimensions=3),
        (10, 20, 40),
        (),
        (peers.bicgstab,),
    ),
    Kind(
        "graph Laplacian",
        make.graph_laplacian,
        (1000, 10_000, 100_000),
        (),
        (peers.jacobi_cg,),
        least_norm=False,
    ),
    Kind("uneven diagonal", make.uneven_diagonal, (10, 22, 46), (), (peers.jacobi_cg,)),
    Kind("spline fit", make.spline_fit, (100, 1000, 10_000), (), (peers.spsolve_normal, *KRYLOV)),
    Kind("shuffled rows of a grid", make.shuffled_grid, (30, 70, 150), (), (peers.spsolve,)),
    Kind("constraints", make.saddle_point, (30, 70, 150), (), (peers.spsolve,)),
    Kind("bordered grid", make.bordered_grid, (30, 100, 200), (), (peers.spsolve,), target=1 / 3),
    Kind(
        "Markov chain", make.page_rank, (2000, 20_000, 200_000), (), (peers.bicgstab, peers.gmres)
    ),
    Kind("Helmholtz", make.helmholtz, (30, 70, 150), (), (peers.spsolve,)),
    Kind("random, tall and noisy", make.sparse_regression, (500, 5000, 50_000), (), KRYLOV),
    Kind(
        "random, wide", lambda m: make.random_sparse(m, 10 * m, 30), (300, 3000, 30_000), (), KRYLOV
    ),
]
