"""The projection against NumPy's singular value decomposition, on spectra that are hard for Jacobi's method."""

import numpy as np
import pytest

from controller_service.compiled.jit import entry, machine_code
from controller_service.control.learners.paper.projection import Projection, project

SPECTRA = {
    "spread": lambda size: np.linspace(2, 0.1, size),
    "graded": lambda size: np.geomspace(1e3, 1e-3, size),
    "rank one": lambda size: 5.0 * (np.arange(size) == 0),
    "equal": lambda size: np.full(size, 3.0),
    "clustered": lambda size: 3 + 1e-8 * np.arange(size),
    "at the radius": lambda size: 1 + 1e-7 * (np.arange(size) - size / 2),
}


@entry
def run_projection(projection, M):
    project(projection, M)


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize(("m", "n"), [(2, 2), (3, 7), (7, 3), (10, 50), (11, 11)])
def test_singular_values_are_clipped_and_nothing_else_changes(m, n, spectrum):
    U, _, Vt = np.linalg.svd(np.random.default_rng(0).normal(size=(11, m, n)), full_matrices=False)
    values = SPECTRA[spectrum](min(m, n))
    M, projection = np.hstack(U * values @ Vt), Projection.onto(np.ones(len(U)), m, n)
    machine_code(run_projection, projection, M)(projection, M)
    np.testing.assert_allclose(M, np.hstack(U * np.minimum(values, 1) @ Vt), rtol=0, atol=1e-11)
