"""Export the two solvers that the C and Fortran examples call, and say how to build those.

python export.py [FOLDER [CPU]]
"""

import sys
from pathlib import Path

import numpy as np
import scipy.sparse

import adasketch


def main(folder="build", cpu="native"):
    # threads.c fits a sum of five decays, with no negative amplitude, to 40 readings.
    times, rates = np.arange(40) / 10, 0.2 * 2.0 ** np.arange(5)
    decays = np.exp(-np.outer(times, rates))
    adasketch.Solver(decays, bounds=(0, np.inf)).export(folder, "fit", cpu=cpu)

    # heat.f90 gives the values of its own tridiagonal matrix, so only the pattern matters here.
    pattern = scipy.sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(100, 100))
    adasketch.Solver(pattern).export(folder, "heat", cpu=cpu, updatable=True)

    here = Path(__file__).parent
    print(f"gcc -I{folder} {here / 'threads.c'} {folder}/fit.o -lm -pthread -o threads")
    print(f"gfortran {here / 'heat.f90'} {folder}/heat.o -o heat")


if __name__ == "__main__":
    main(*sys.argv[1:])
