"""What is special about a linear operator: it has no norm, and may be faulty."""

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import daskdual as dd
from tests.support.sparse import random_sparse

RANK = 3


def test_what_needs_the_norm_of_an_operator_is_nan(tmp_path):
    X = random_sparse((120, 45), seed=0)
    dd.rcdsvd(aslinearoperator(X), RANK).to_zarr(tmp_path / "modes.zarr")
    f = dd.open_svd(tmp_path / "modes.zarr")
    assert np.isnan([f.norms[0], f.errors.re1, *f.variance_fraction]).all()
    assert (f.residuals < 1e-4).all()
    with pytest.raises(dd.InputError, match="a tolerance needs the norm"):
        dd.rcdsvd(aslinearoperator(X), tol=0.5)


@pytest.mark.parametrize(
    ("products", "message"),
    [
        ({"rmatvec": lambda y: y}, "not the adjoint"),
        ({}, "has no rmatvec"),
        ({"rmatvec": lambda y: y * np.nan}, "gives a NaN"),
        ({"rmatvec": lambda y: y * 1j}, "gives complex128, but was declared float64"),
    ],
)
def test_a_faulty_operator_is_named(products, message):
    operator = LinearOperator((30, 30), matvec=lambda x: np.cumsum(x), dtype=float, **products)
    with pytest.raises(dd.InputError, match=message):
        dd.rcdsvd(operator, rank=2)
