"""What each construction promises, in terms of the incident cells' values."""

import numpy as np

from tests.support.witness import relative_error


def mean_over_cells(case, rows):
    sums = np.zeros((case.places.max() + 1, *rows.shape[1:]), rows.dtype)
    np.add.at(sums, case.places, rows)
    return (sums.T / np.bincount(case.places)).T[case.places]


def error_from_nearest_cell(case, found, rows):
    """How far `found` is, at worst, from the incident cell's entry of `rows` that suits it best."""
    assert found.shape == rows.shape and np.isfinite(found).all()
    best = np.full(case.places.max() + 1, np.inf)
    np.minimum.at(best, case.places, np.abs(found - rows).reshape(len(rows), -1).max(axis=1))
    return best.max() / (np.abs(rows).max() or 1)


def value_error(name, case, found, values):
    """The relative error of `found`, when the cells have `values`."""
    inner = case.inner.reshape(-1, *[1] * (values.ndim - 1))
    if name.endswith("given"):
        return relative_error(found, np.where(inner, values, 3 + case.x[:, :2]))
    if case.net.construction in ("averaged", "prescribed-skeleton"):
        return relative_error(found, mean_over_cells(case, values))
    return derivative_error(case, found, values)


def derivative_error(case, found, rows):
    """The relative error of `found`, when the cells have the derivatives `rows`."""
    if case.net.construction == "averaged":
        return relative_error(found, mean_over_cells(case, rows))
    if case.net.construction == "zero-skeleton":
        return relative_error(found, (rows.T * case.inner).T)
    return error_from_nearest_cell(case, found, rows)
