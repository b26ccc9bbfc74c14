"""Fields with waves of known periods, and fields with none, on 24 × 32 points."""

from functools import partial

import numpy as np
from scipy import ndimage, signal

GRID = (24, 32)
Y, X = np.indices(GRID)
WARM_UP = 300


def white(rng, steps):
    return rng.standard_normal((steps, *GRID))


def red(rng, steps, memory=0.9):
    return signal.lfilter([1], [1, -memory], white(rng, steps + WARM_UP), axis=0)[WARM_UP:]


def smooth_red(rng, steps):
    return ndimage.gaussian_filter(red(rng, steps), (0, 4, 4))


def walks(rng, steps):
    return np.cumsum(white(rng, steps), axis=0)


def band_passed(rng, steps, smoothing=0, periods=(15, 8)):
    sections = signal.butter(4, 1 / np.array(periods), "bandpass", output="sos", fs=1)
    x = signal.sosfiltfilt(sections, white(rng, steps + 2 * WARM_UP), axis=0)[WARM_UP:-WARM_UP]
    return ndimage.gaussian_filter(x, (0, smoothing, smoothing))


def masked(rng, steps, periods=(15, 8)):
    frequencies = np.fft.rfftfreq(steps)[:, None, None]
    inside = (frequencies >= 1 / periods[0]) & (frequencies <= 1 / periods[1])
    return np.fft.irfft(np.fft.rfft(white(rng, steps), axis=0) * inside, steps, axis=0)


def smoothed_in_time(rng, steps, smoothing=0, width=3):
    sizes = width, smoothing, smoothing
    return ndimage.gaussian_filter(red(rng, steps + 60), sizes)[30:-30]


def standing(rng, steps, noise=white):
    t = np.arange(steps)[:, None, None]
    x = sum(
        np.cos(2 * np.pi * k * X / 32 + k)
        * np.cos(np.pi * k * Y / 24)
        * np.cos(2 * np.pi * (t / period + rng.random()))
        for k, period in enumerate((6.3, 11.7, 19.1), 1)
    )
    return with_noise(x, noise(rng, steps), 1)


NOISES = {
    "White noise": white,
    "AR(1), 0.9": red,
    "AR(1), smoothed in space": smooth_red,
    "Random walks": walks,
    "Band-passed noise": band_passed,
    "The same, smoothed in space": partial(band_passed, smoothing=4),
    "A narrower band, periods 9 to 12": partial(band_passed, periods=(12, 9)),
    "Noise under a Fourier mask": masked,
    "AR(1), smoothed in time": smoothed_in_time,
    "The same, and in space": partial(smoothed_in_time, smoothing=4),
    "Three standing waves in white noise": standing,
    "Three standing waves in smooth AR(1)": partial(standing, noise=smooth_red),
}


def with_noise(x, noise, ratio):
    return x + ratio * x.std() / noise.std() * noise


def steady(rng, steps=300, waves=((2, 23.7),), ratio=1, noise=white):
    """The field of some (wavenumber, period), and their periods."""
    t = np.arange(steps)[:, None, None]
    x = sum(np.cos(2 * np.pi * (k * X / 32 - t / period + rng.random())) for k, period in waves)
    return with_noise(x, noise(rng, steps), ratio), [period for _, period in waves]


def wandering(rng, steps=1_000, period=45, decay=20, ratio=1):
    kicks = rng.standard_normal((steps + WARM_UP, 2)) @ [1, 1j]
    z = signal.lfilter([1], [1, -np.exp(-1 / decay + 2j * np.pi / period)], kicks)[WARM_UP:]
    x = (z[:, None, None] * np.exp(-2j * np.pi * X / 16)).real
    return with_noise(x, white(rng, steps), ratio), [period]


WAVES = {
    "One wave, noise 1": steady,
    "One wave, noise 5": partial(steady, ratio=5),
    "One wave in red noise 1": partial(steady, noise=red),
    "Three equal waves, noise 1": partial(steady, waves=((1, 47), (2, 23), (3, 11))),
    "200 steps a period, 1,000 steps": partial(steady, steps=1_000, waves=((2, 200),)),
    "Eastward and westward": partial(steady, waves=((2, 23.7), (-2, 37))),
    "A wandering wave, 1,000 steps": wandering,
}
