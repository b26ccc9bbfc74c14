"""Measure a result against its input, and hold it to limits or to its own record."""

import math
from typing import NamedTuple

import numpy as np

from daskdual.decompose.accuracy import RelativeErrors, relative_errors
from daskdual.dense.modes import attainable
from daskdual.dense.norms import error_floor
from daskdual.execution.placement import Cluster
from daskdual.jobs.guards import require_shared
from daskdual.jobs.inputs import Input
from daskdual.result import DualSVD


class Measure(NamedTuple):
    """A measured error, and the most that it may be."""

    value: float
    limit: float | None

    @property
    def passed(self) -> bool:
        """Whether it is within its limit."""
        return self.limit is None or self.value <= self.limit


def verify(
    data: Input, f: DualSVD, cluster: Cluster, max_re1: float | None, max_re2: float | None
) -> tuple[RelativeErrors, dict[str, Measure]]:
    """The errors, and each against its limit: by default the tolerance, or as recorded."""
    with cluster.suited(data.outline.standard.nbytes).connect(data.lazy):
        if data.lazy:
            require_shared(data.origin.files)
        errors = relative_errors(data.matrix(), f)

    def measure(value: float, limit: float | None, claim: float | None) -> Measure:
        if limit is None and claim is not None:
            # The recorded figure's square is uncertain by about the floor's.
            limit = math.hypot(claim, 2 * error_floor(f.U.dtype))
        return Measure(value, limit)

    max_re1 = f.parameters.get("tol") if max_re1 is None else max_re1
    limits = 3 * f.residuals + 8 * attainable(f.S.standard, 0)  # and rounding
    known = not np.isnan(limits).any()
    above = errors.residuals > limits
    j = np.argmax(errors.residuals * above if above.any() else errors.residuals)
    return errors, {
        "re1": measure(errors.re1, max_re1, f.errors.re1),
        "re2": measure(errors.re2, max_re2, f.errors.re2),
        "residual": Measure(float(errors.residuals[j]), float(limits[j]) if known else None),
    }
