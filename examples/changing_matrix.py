"""Nonlinear diffusion, whose matrix changes at every time step, all in compiled code.

The porous medium equation u_t = (u·u_x)_x is stepped by (I + L(u))·u_new = u, where L(u) is the
diffusion matrix for the conductivity of the step before. It conserves the sum of u.
"""

import numba
import numpy as np
import scipy.sparse

import adasketch


@numba.njit
def evolve(handle, u, steps, ratio):
    previous, values = np.empty_like(u), np.empty(3 * len(u) - 2)
    for _ in range(steps):
        values[::3] = 1  # row by row, every third entry is on the diagonal
        for i in range(len(u) - 1):
            conductance = ratio * (u[i] + u[i + 1]) / 2  # zero where it is still dry
            values[3 * i + 1] = values[3 * i + 2] = -conductance
            values[3 * i] += conductance
            values[3 * i + 3] += conductance
        if adasketch.set_values(handle, values) != 0:
            raise RuntimeError("the matrix was refused")
        previous[:] = u
        if adasketch.solve_into(handle, previous, u, 1e-12, 10**7)[0] != adasketch.Status.SOLVED:
            raise RuntimeError("a time step did not converge")


n = 400
pattern = scipy.sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
handle = adasketch.Solver(pattern).handle(updatable=True)

u = np.zeros(n)
u[190:210] = 1
evolve(handle, u, 2000, 2.0)
print("cells that are wet, of 20 at first:", np.count_nonzero(u > 1e-6))
print("change in the total:", abs(u.sum() - 20))
