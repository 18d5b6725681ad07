import numpy as np
import pytest
from scipy import integrate, special, stats

from afdask.phenotypes.marginal.evidence import evidence_in_place, exact_evidence, wald_evidence

DEGREES = [1, 2, 3, 8, 30, 97, 277, 5000, 99_998]


def correlations(degrees):
    t = np.concatenate([np.geomspace(1e-8, 1, 200), np.linspace(1, 30, 2000)])
    return t, t / np.sqrt(degrees + t**2)


@pytest.mark.parametrize("degrees", DEGREES)
def test_exact_evidence_is_the_t_test(degrees):
    t, rho = correlations(degrees)
    expected = -np.log(2 * stats.t.sf(t, degrees))
    np.testing.assert_allclose(exact_evidence(-rho, degrees), expected, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("degrees", DEGREES)
def test_the_polynomial_keeps_its_stated_error(degrees):
    rho = correlations(degrees)[1].astype(np.float32)
    np.testing.assert_allclose(evidence_in_place(-rho, degrees), exact_evidence(rho, degrees), rtol=1e-6)


def test_evidence_stays_finite_and_ordered_where_the_pvalue_underflows():
    evidence = exact_evidence(np.array([0, 0.7, 0.9, 0.99, 1 - 1e-12, 1]), 5000)
    assert evidence[0] == 0
    assert np.isfinite(evidence).all()
    assert (np.diff(evidence) > 0).all()
    # The null density of a correlation is proportional to (1 - r²)^(degrees/2 - 1).
    area = integrate.quad(lambda r: ((1 - r**2) / 0.19) ** 2499, 0.9, 0.91)[0]
    assert evidence[2] == pytest.approx(special.betaln(2500, 0.5) - np.log(2 * area) - 2499 * np.log(0.19), rel=1e-10)


def test_wald_evidence():
    np.testing.assert_allclose(wald_evidence(np.array([-1.959963984540054, 0, np.nan])), [-np.log(0.05), 0, 0])
