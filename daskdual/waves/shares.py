"""Each oscillation's share of the variance, from one decomposition of it among them all."""

from collections.abc import Sequence

import numpy as np

from daskdual.linalg.products import orthogonal_part
from daskdual.waves.candidate import Candidate
from daskdual.waves.fitting import gram_of
from daskdual.waves.record import Record

INDISTINCT = 1e-12  # an eigenvalue of the cosines under which rounding hides a combination


def with_joint_shares(record: Record, oscillations: Sequence[Candidate]) -> list[Candidate]:
    """Give each oscillation its part of the energy that they explain together.

    Two that are close in frequency may cancel, so their own energies can pass that of the field.
    Löwdin's orthogonalisation turns them into the nearest orthonormal set, and the squares of the
    field's coordinates in that add up to its energy at most.
    """
    if not oscillations:
        return []
    courses = orthogonal_part(record.removed, np.column_stack([x.course for x in oscillations]))
    patterns = np.array([x.pattern for x in oscillations])
    gram = gram_of(courses, patterns)
    with_field = np.sum((courses.T @ record.kept) * patterns, axis=1).real

    sizes = np.sqrt(np.maximum(np.diagonal(gram), np.finfo(float).tiny))
    values, vectors = np.linalg.eigh(gram / sizes / sizes[:, None])
    is_distinct = values > INDISTINCT
    vectors = vectors[:, is_distinct]
    coordinates = vectors @ (vectors.T @ (with_field / sizes) / np.sqrt(values[is_distinct]))
    shares = coordinates**2 / max(1.0, float(np.sum(coordinates**2)))  # more is only rounding
    # A filtered course also follows the noise in its band. By Wiener's theory, it is its product
    # with the field that estimates the energy of the wave alone.
    is_filtered = [not x.steady for x in oscillations]
    shares = np.where(is_filtered, np.clip(with_field, 0, shares), shares)
    return [x._replace(energy=float(share)) for x, share in zip(oscillations, shares, strict=True)]
