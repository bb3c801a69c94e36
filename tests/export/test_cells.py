"""Exports on boxes, embedded and mapped cells: inside against DOLFINx, and on faces `net(x)`."""

import jax
import numpy as np
import pytest
import torch

from tests.export.catalogue import CELL_CASES, load_case
from tests.export.frameworks import call, in_jax, in_onnx, in_torch, torch_derivatives
from tests.support.witness import relative_error

FORMS = [(name, True) for name in CELL_CASES]
FORMS += [(name, False) for name in CELL_CASES if not name.startswith("mapped")]


@pytest.mark.parametrize("export", [in_torch, in_jax, in_onnx])
@pytest.mark.parametrize(("name", "routed"), FORMS)
def test_values(name, routed, export):
    case = load_case(name)
    beyond = np.vstack([case.x[:3] + 7, case.x[:3] * 1e30 + 1e29])
    found = export(case.net, routed)(np.vstack([case.inner, case.x, beyond]))
    assert relative_error(found[: len(case.inner)], case.values) < 1e-10
    assert relative_error(found[len(case.inner) : -6], case.net(case.x)) < 1e-10
    np.testing.assert_array_equal(found[-6:], np.nan if routed else 0)


@pytest.mark.parametrize(("name", "routed"), FORMS)
def test_first_and_second_derivatives(name, routed):
    case = load_case(name)
    gradients, hessians = torch_derivatives(case.net.to_torch(routed), case.x)
    assert relative_error(gradients, case.net.gradient(case.x)) < 1e-9
    expected = case.net.grad().gradient(case.x)
    if name == "mapped-shell":  # off the surface the function is not fixed, nor these entries
        hessians = torch_derivatives(case.net.to_torch(), case.inner)[1]
        expected, slopes = case.net.grad().gradient(case.inner), case.net.gradient(case.inner)
        tangential = np.linalg.pinv(slopes, rcond=1e-9) @ slopes
        hessians = hessians @ tangential[:, None]
    if case.net.construction != "prescribed-skeleton":
        assert np.abs(hessians - expected).max() < 1e-8 * np.abs(gradients).max()


@pytest.mark.parametrize(("name", "routed"), FORMS)
def test_float32_and_other_dofs(name, routed):
    case = load_case(name)
    model = case.net.to_torch(routed, dofs=True)
    model.dofs.data = torch.tensor(case.other_dofs)
    assert relative_error(call(model, case.x), case.other_values) < 1e-9
    single = case.net.to_torch(routed, dtype="float32") if routed else None
    if single:
        assert relative_error(call(single, case.inner.astype(np.float32)), case.values) < 1e-4
        assert np.isfinite(call(single, case.x.astype(np.float32))).all()


def test_jax_differentiates_a_mapped_cell():
    case = load_case("mapped")
    gradients = jax.jit(jax.vmap(jax.jacrev(case.net.to_jax())))(case.inner)
    assert relative_error(np.asarray(gradients), case.net.gradient(case.inner)) < 1e-10


def test_a_checkpoint_of_other_cells_is_refused():
    state = load_case("mapped-zero").net.to_torch().state_dict()
    with pytest.raises(ValueError, match="another mesh"):
        load_case("zero-skeleton").net.to_torch().load_state_dict(state)
