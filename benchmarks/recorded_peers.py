"""QETpy and dspeed on the records that recorded.py gives them: ``recorded_peers.py FILE.npz``.

It needs only NumPy and those two, so it can run in an environment of their own. It prints JSON:
for each, the amplitudes, the predicted noise (or 0) and the records a second of CPU time.
"""

from __future__ import annotations

import json
import sys
import time
from collections.abc import Callable
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np
from scipy.linalg import toeplitz

#: The delays that both search, in samples either way. The pulses jitter by 3.
REACH = 6
Amplitudes = Callable[[np.ndarray], np.ndarray]


def qetpy_filter(shape: np.ndarray, noise: np.ndarray) -> tuple[Amplitudes, float]:
    """Its optimum filter with a search of the delay, interpolated between samples."""
    import qetpy

    _, density = qetpy.calc_psd(noise, fs=1.0, folded_over=False)
    fit = qetpy.OptimumFilter(noise[0], shape, density, 1.0)

    def amplitudes(records: np.ndarray) -> np.ndarray:
        found = []
        for record in records.astype(float):
            fit.update_signal(record)
            found.append(fit.ofamp_withdelay(nconstrain=2 * REACH + 1, interpolate_t0=True)[0])
        return np.array(found)

    return amplitudes, float(fit.energy_resolution())


def dspeed_filter(shape: np.ndarray, noise: np.ndarray) -> tuple[Amplitudes, float]:
    """Its optimum filter DPLMS, of zero area, convolved with each record; the maximum is taken."""
    from dspeed.processors import convolve_wf, dplms

    size, centred = len(shape) - 2 * REACH, noise - noise.mean()
    power = abs(np.fft.rfft(centred, 2 * len(shape))) ** 2
    lags = np.fft.irfft(power.mean(axis=0))[:size] / len(shape)
    kernel = np.zeros(size)
    dplms(toeplitz(lags), shape, 1.0, 1e6, 1e6, 1, kernel)

    def amplitudes(records: np.ndarray) -> np.ndarray:
        filtered = np.zeros((len(records), 2 * REACH + 1))
        convolve_wf(records.astype(float), kernel, ord("v"), filtered)
        return filtered.max(axis=1)

    return amplitudes, 0.0


def main(path: str) -> None:
    given, results = dict(np.load(path)), dict[str, Any]()
    for name, make in ("QETpy", qetpy_filter), ("dspeed", dspeed_filter):
        try:
            title = f"{name} {version(name)}"
        except PackageNotFoundError:
            print(f"{name} is not installed, and is left out.", file=sys.stderr)
            continue
        amplitudes, predicted = make(given["shape"], given["noise"])
        times = []
        for _ in range(3):
            started = time.process_time()
            found = amplitudes(given["records"])
            times.append(time.process_time() - started)
        results[title] = found.tolist(), predicted, len(found) / min(times)
    print(json.dumps(results))


if __name__ == "__main__":
    main(sys.argv[1])
