"""The stored fields of format 4 open whole. Its table is tested with the other tables."""

import pytest
import xarray as xr

import daskdual as dd
from tests.support import format_4
from tests.support.stores import unpack_release


@pytest.mark.parametrize(
    ("name", "variable", "dimension"),
    [("change", "course_infinitesimal", "time"), ("pooled", "course", "member")],
)
def test_a_field_of_format_4_is_what_a_fresh_run_gives(name, variable, dimension, tmp_path):
    unpack_release("format-4", tmp_path)
    stored = dd.open_svd(tmp_path / name)
    fresh = format_4.results()[name]

    assert dimension in stored.to_xarray()[variable].dims
    xr.testing.assert_allclose(stored.to_xarray(), fresh.to_xarray(), atol=1e-7)
    xr.testing.assert_allclose(stored.to_field(), fresh.to_field(), atol=1e-7)
