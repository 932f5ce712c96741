"""Real mpiexec jobs on this machine. The cases are in mpi_cases.py."""

import functools
import importlib.util
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import mpi_cases
import pytest

import adasketch

ENVIRONMENT = {
    "PYTHONPATH": os.pathsep.join(
        [str(Path(adasketch.__file__).parents[1]), str(Path(__file__).parents[1] / "accuracy")]
    ),
    "OPENBLAS_NUM_THREADS": "1",
    # There may be more ranks than cores: MPICH should not spin, and Open MPI should allow it.
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def launch(mpiexec, ranks, folder):
    """Each rank's report, or else what went wrong with the job."""
    command = [
        mpiexec,
        "-n",
        str(ranks),
        sys.executable,
        "-m",
        "mpi4py",
        mpi_cases.__file__,
        folder,
    ]
    seconds = 600 if ranks == 1 else 120  # the first job compiles
    log = folder / "log"
    with log.open("w") as output:
        job = subprocess.Popen(command, stdout=output, stderr=output, env=os.environ | ENVIRONMENT)
    try:
        job.wait(seconds)
    except subprocess.TimeoutExpired:
        return f"no end after {seconds} s:\n{log.read_text()}"
    finally:
        job.terminate()  # not kill: mpiexec takes its ranks with it
        job.wait(30)
    if job.returncode:
        return f"exit status {job.returncode}:\n{log.read_text()}"
    return [json.loads((folder / f"{rank}.json").read_text()) for rank in range(ranks)]


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    if importlib.util.find_spec("mpi4py") is None:
        pytest.skip("mpi4py is not installed")
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if mpiexec is None:
        pytest.skip("there is no mpiexec beside Python or on the PATH")

    @functools.cache
    def reports(ranks):
        if ranks > 1:
            reports(1)
        return launch(mpiexec, ranks, tmp_path_factory.mktemp("job"))

    return reports


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_cases(job, ranks):
    reports = job(ranks)
    assert not isinstance(reports, str), reports
    failed = [
        f"{name}, on rank {rank}: {report[name]}"
        for name in mpi_cases.CASES
        for rank, report in enumerate(reports)
        if report[name] != "passed"
    ]
    assert not failed, "\n".join(failed)


def test_missing_mpi4py_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    with pytest.raises(ImportError, match="'mpi' extra"):
        adasketch.mpi.solve([[1]], [1])
