"""What a result shows, in plain sentences, and what its figures and numbers mean."""

from collections.abc import Iterator

import numpy as np

from daskdual.fields.labels import labels_of
from daskdual.plot.axes import name_of
from daskdual.result import DualSVD, mode_list
from daskdual.waves.finding import Search
from daskdual.waves.wave import period_text

FREQUENCIES = (
    "The curve is the share of the variance at each period, for the whole field. The dashed line "
    "is its running median once the waves are taken out. Each wave is marked, with its interval."
)
CANDIDATES = (
    "The p-value is the chance that noise, or a standing wave in noise, gives as clear a wave. The "
    "travelling index runs from 0, standing, to 1, travelling."
)
WAVES = (
    " The interval holds the true period 95 times in 100. A steady wave's amplitude goes as "
    "exp(growth · t); a wandering one forgets its phase at that rate. The score is the part of its "
    "rate of change that is a rotation, and the cosines compare each of its two main modes with "
    "the other's infinitesimal map."
)
NORTH = (
    "After ± comes North's sampling error. Modes whose shares lie within it of each other may be "
    "mixed in another record of the same length."
)
AMPLITUDE = (
    "The amplitude is how far the wave swings at each point. The phase is when it peaks there, "
    "as a part of 360° after the first step: the wave travels towards rising phase."
)
HOVMOLLER = (
    "The wave alone, along one line through its strongest point. Sloping stripes travel, and the "
    "flatter they are, the faster. A chequerboard stands."
)
SPECTRUM = (
    "A singular value σ is the size of a mode, and its sensitivity is how fast σ changes along "
    "A_i. A mode's residual says how far it is from a true mode of the matrix: its vectors err by "
    "at most the residual over the relative gap to the nearest other singular value. Modes that "
    "are too close to a neighbour mix under a small change of the data, so read them together."
)
PAIRING = (
    "On the left, a bright pair of cells across the diagonal is two modes that turn into each "
    "other, as those of a travelling wave do. The cosines on the right can be ±1 for standing "
    "waves too."
)
MODES = (
    "Each mode is its standard map times its time course, which has a root mean square of 1. The "
    "infinitesimal map is how that map changes along A_i. The sign of a mode is arbitrary."
)
RUN = (
    "RE1 and RE2 are the parts of A_s and of A_i that the result leaves out, as fractions of their "
    "norms. The ε parts of the singular values are their sensitivities, per unit of the "
    "derivative."
)


def findings(f: DualSVD, found: Search) -> Iterator[str]:
    """The sentences that open a report."""
    shares = f.variance_fraction
    whole = "variance" if not (labels := labels_of(f)) or labels.centered else "squared values"
    held = "One mode holds" if f.rank == 1 else f"{f.rank} modes hold"
    first = f", and the first alone {shares[0]:.1%}" if f.rank > 1 else ""
    yield f"{held} {shares.sum():.1%} of the {whole} of {name_of(f)}{first}."
    for wave in found.waves:
        how = "travels" if wave.travelling_index > 0.5 else "partly travels and partly stands"
        yield (
            f"A {'steady' if wave.steady else 'wandering'} wave with a period of "
            f"{period_text(wave)} holds {wave.variance_fraction:.1%} of it, and {how}."
        )
    if not found.waves:
        best = "".join(
            f" The best candidate, at {period_text(wave, interval=False)}, failed: {flaw}."
            for wave, flaw in found.failures[:1]
        )
        yield f"No travelling wave was found.{best}"
    elif not labels:
        yield "Waves mean something only if A_i is the time derivative of A_s."
    if f._quality.updates:
        yield "The result was updated with new steps, so its residuals are unknown."
    elif missed := f._quality.unconverged:
        yield f"Do not rely on {mode_list(missed)}, which did not converge."
    elif f.parameters.get("power_iterations", 0) is None:
        yield "Every mode has converged."
    if close := np.flatnonzero(~f.separated).tolist():
        yield f"Too close to a neighbour to be read alone: {mode_list(close)}."
