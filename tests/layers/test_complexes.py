"""The de Rham complex in weights, and the rates at which its spaces approximate."""

import numpy as np
import pytest

from tests.support.complexes import approximation_rates, commuting_gaps


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_networks_commute_with_the_discrete_operators(degree):
    assert max(commuting_gaps(degree)) < 1e-12


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("family", ["Lagrange", "RT", "N1curl"])
def test_the_error_falls_with_the_width_at_the_spaces_rates(family, degree):
    expected = np.array([degree + (family == "Lagrange"), degree]) / 3
    assert np.allclose(approximation_rates(family, degree), expected, atol=0.04)
