"""The captions that tell the reader of a report what its figures and tables mean."""

FREQUENCIES = (
    "The curve is the share of the variance at each period, for the whole field. The dashed line "
    "is its running median once the waves are taken out. Each wave is marked, with its interval."
)
CANDIDATES = (
    "The p-value is the chance that noise, or a standing wave in noise, gives as clear a wave. The "
    "travelling index runs from 0, standing, to 1, travelling."
)
WAVES = (
    "The direction, the speed and the wavelength are fitted to the phase, and are left out where "
    "that does not support them. The band is the range of periods that it covers. "
    "The interval holds the true period 95 times in 100. A steady wave's amplitude goes as "
    "exp(growth · t); a wandering one forgets its phase at that rate. The score is the part of its "
    "rate of change that is a rotation, and the cosines compare each of its two main modes with "
    "the other's infinitesimal map."
)
SAMPLING_ERROR = (
    "After ± comes North's sampling error. Modes whose shares lie within it of each other may be "
    "mixed in another sample of the same size."
)
AMPLITUDE_PHASE = (
    "The amplitude is how far the wave swings at each point. The phase is when it peaks there, "
    "as a part of 360° after the first step: the wave travels towards rising phase. It is left "
    "blank where the wave is absent, or lost in the noise."
)
HOVMOLLER = (
    "The wave alone, along one line through its strongest point. Sloping stripes travel, and the "
    "more they lean towards the axis of space, the faster. A chequerboard stands."
)
SPECTRUM = (
    "A singular value σ is the size of a mode. A mode's residual says how far it is from a true "
    "mode of the matrix: its vectors err by at most the residual over the relative gap to the "
    "nearest other singular value. Modes that are too close to a neighbour mix under a small "
    "change of the data, so read them together."
)
RESPONSE = (
    "The response dσ is the derivative of σ along the change A_i: adding h times the change moves "
    "σ by about h · dσ, as long as that is small beside the gaps to its neighbours."
)
PAIRING = (
    "On the left, a bright pair of cells across the diagonal is two modes that turn into each "
    "other, as those of a travelling wave do. The cosines on the right can be ±1 for standing "
    "waves too."
)
MODES = (
    "Each mode is its pattern times its course, which has a root mean square of 1. The sign of a "
    "mode is arbitrary."
)
VECTORS = (
    "Each mode is the outer product of a vector over the rows and one over the columns. Its sign "
    "is arbitrary."
)
RUN = "RE1 is the part of the matrix A_s that the modes leave out, as a fraction of its norm."
RUN_DUAL = f"{RUN} RE2 is that of A_i."
