"""Which files a pattern stands for, and in which order."""

from pathlib import Path

import pytest

from daskdual.files.globs import matches
from daskdual.files.location import Location


def found(pattern, names, directory):
    for name in names:
        (directory / name).parent.mkdir(parents=True, exist_ok=True)
        (directory / name).touch()
    return [
        str(Path(f.url).relative_to(directory)) for f in matches(Location.of(directory / pattern))
    ]


@pytest.mark.parametrize(
    "names",
    [
        "u_0.25.h5 u_0.5.h5 u_0.75.h5 u_1.h5 u_1.0625.h5 u_10.0.h5",
        "t=-1.5 t=-0.25 t=0 t=5e-01 t=1.0e+01",
        "run-2.nc run-9.nc run-10.nc",
        "2001.9.nc 2001.10.nc 2001.11.nc 2002.1.nc",
        "v1.2.9.nc v1.2.10.nc v1.11.0.nc",
        "a.9.h5 a.10.h5",
        "q_2001.3 q_2001.9 q_2001.12",
        "d_0.05 d_0.10 d_0.125 d_0.15",
    ],
)
def test_files_are_ordered_by_the_values_in_their_names(names, tmp_path):
    assert found("*", names.split()[::-1], tmp_path) == names.split()


def test_a_directory_that_exists_is_not_a_pattern(tmp_path):
    names = ["run[1]/a.nc", "run[1]/deep/b.nc", "run[1]/.hidden.nc", "run1/c.nc", "run2/c.nc"]
    assert found("run[1]/*.nc", names, tmp_path) == names[:1]
    assert found("run[1]/**/*.nc", names, tmp_path) == names[:2]
    assert found("run[12]/c.nc", names, tmp_path) == names[3:]
