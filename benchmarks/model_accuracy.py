"""The accuracy figures of the pulse model: ``python benchmarks/model_accuracy.py [PARTS...]``.

The parts are arrival, chi2, auto and tails. The first needs the public data in the folder that
OFCAL_DATA names.
"""

from __future__ import annotations

import os
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from scipy.interpolate import CubicSpline
from scipy.stats import chi2, kstest

from ofcal.filtering import Settings
from ofcal.filtering.fit import Fit
from ofcal.filtering.simulated_pulse import Pulse
from ofcal.filtering.simulation import Detector, Scenario
from ofcal.filtering.template.columns import pulse_columns
from ofcal.filtering.template.stored import templates_of
from ofcal.schemas import conditions_from_table
from ofcal.schemas.events.batch import ReadOptions
from ofcal.schemas.results.files import list_column
from ofcal.transforms.bundle.worker import Task, run_here
from ofcal.transforms.procedures.calibration import calibration
from ofcal.transforms.procedures.passes import drive
from ofcal.transforms.procedures.prepare import cells_of

DATA = Path(os.environ.get("OFCAL_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
FULL = "arrival,nonlinear,variation"


def table_of(**columns: np.ndarray) -> pa.Table:
    return pa.table({n: list_column(v) if v.ndim > 1 else v for n, v in columns.items()})


@dataclass(frozen=True)
class Constants:
    """A calibration, which fits further records of its cells."""

    table: pa.Table
    fit: Fit

    @classmethod
    def of(
        cls, cell: np.ndarray, samples: np.ndarray, given: pa.Table, **options: Any
    ) -> Constants:
        size, events = samples.shape[1], [table_of(cell_id=cell, samples=samples)]
        known = conditions_from_table(given, need_shape=not options.get("flat")).with_length(size)
        result = drive(
            calibration(known, Settings(**options)),
            lambda step: run_here(Task(step), events, ReadOptions(n_samples=size)),
        )
        return cls(result.constants, result.settings.fitted)

    def __call__(self, cell: np.ndarray, samples: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the amplitudes, the times and Q²."""
        cells = cells_of(conditions_from_table(self.table), self.fit)
        pulses, models = samples - cells.pedestal[cell, None], templates_of(cells)
        if models is None:
            fixed = cells.filter()[cell]
            return fixed.amplitude(pulses), fixed.time(pulses), fixed.quality_factor(pulses)
        found = models.fit(cell, pulses)
        return found.amplitude, found.time, found.q2

    def p_values(self, cell: np.ndarray, samples: np.ndarray) -> np.ndarray:
        models = templates_of(cells_of(conditions_from_table(self.table), self.fit))
        amplitude, _, q2 = self(cell, samples)
        return models.p_values(cell, amplitude, q2)

    @property
    def ndf(self) -> int:
        return self.table["ndf"][0].as_py()


def conditions_of(detector: Detector) -> pa.Table:
    return table_of(
        cell_id=np.arange(len(detector.sigma)),
        shape=detector.predicted_shape,
        derivative=detector.predicted_derivative,
        pedestal=detector.pedestal,
        sigma=detector.sigma,
        autocorrelation=np.tile(detector.autocorrelation, (len(detector.sigma), 1)),
    )


def with_true_pulse(pulse: Pulse, times: np.ndarray, samples: np.ndarray, spread: float) -> tuple:
    """Fit by iteration with the true pulse, written without ofcal's kernels."""
    grid = np.arange(-spread - 10, spread + 10.5)
    shapes = pulse(times - grid[:, None])
    time = grid[(samples @ shapes.T / np.linalg.norm(shapes, axis=1)).argmax(axis=1)]
    columns = fitted = np.empty(0)
    for _ in range(3):
        columns = np.stack([pulse(times - time[:, None]), -pulse.slope(times - time[:, None])], 1)
        fitted = np.linalg.solve(columns @ columns.swapaxes(1, 2), columns @ samples[:, :, None])
        time = time + (fitted[:, 1, 0] / fitted[:, 0, 0]).clip(-2, 2)
    left = samples - (fitted * columns).sum(axis=1)
    return fitted[:, 0, 0], time, (left**2).sum(axis=1) / 1.5**2


def arrival_figures(pulse: Pulse, size: int, spread: float, seed: int) -> np.ndarray:
    """Return the figures of a row of `arrival`, for ofcal and for the true pulse."""
    rng, times, events = np.random.default_rng(seed), 25.0 * (np.arange(size) - size // 2), 20_000
    amplitude, time = rng.uniform(30, 750, 2 * events), rng.uniform(-spread, spread, 2 * events)
    samples = amplitude[:, None] * pulse(times - time[:, None])
    samples += 1.5 * rng.standard_normal(samples.shape)
    wide, cell = Pulse(1.1 * pulse.times, pulse.heights), np.zeros(events, int)
    given = table_of(
        cell_id=cell[:1],
        shape=wide(times)[None],
        derivative=wide.slope(times)[None],
        pedestal=np.zeros(1),
        sigma=np.full(1, 1.5),
        **pulse_columns(wide.times, wide.heights, times[None]),
    )
    constants = Constants.of(cell, samples[:events], given, model="arrival")
    samples, amplitude, time, figures = samples[events:], amplitude[events:], time[events:], []
    tenth = ((time + spread) / spread * 5).astype(int)
    for found in constants(cell, samples), with_true_pulse(pulse, times, samples, spread):
        error = found[0] / amplitude / np.mean(found[0] / amplitude) - 1
        bias = abs(np.bincount(tenth, error) / np.bincount(tenth)).max()
        tail = 100 * np.mean(chi2.sf(found[2], size - 2) < 0.01)
        figures.append([100 * error.std(), 100 * bias, np.std(found[1] - time), tail])
    return np.array(figures)


def arrival() -> None:
    tile = Pulse(*np.loadtxt(DATA / "atlas_tile" / "pulsehi_physics.dat", skiprows=4).T)
    fine, hec = np.arange(-250, 725, 0.5), []
    for row in np.loadtxt(DATA / "atlas_lar_hec" / "shape_hec.txt", skiprows=1)[1::16, 4:36]:
        hec.append(Pulse(fine, CubicSpline(25.0 * np.arange(-10, 30), np.pad(row, (8, 0)))(fine)))
    print("| Pulse | Samples | Arrival | Amplitude RMS | Worst bias | Time RMS | p < 0.01 |")
    print("|---|---|---|---|---|---|---|")
    for name, pulses in ("Tile", [tile]), (f"HEC, worst of {len(hec)}", hec):
        for size, spread in (7, 25), (17, 125):
            all_figures = [arrival_figures(p, size, spread, seed) for seed, p in enumerate(pulses)]
            figures = np.array(all_figures)
            worst = abs(figures[:, 0] - [0, 0, 0, 1]).argmax(axis=0)
            texts = [
                f"{own:.{digits}f}{unit} ({true:.{digits}f}{unit})"
                for (own, true), digits, unit in zip(
                    figures[worst, :, range(4)], (2, 2, 3, 2), ("%", "%", " ns", "%"), strict=True
                )
            ]
            print(f"| {name} | {size} | ±{spread} ns |", " | ".join(texts), "|")


def chi2_distance() -> None:
    print("| Simulated | Model | KS distance in each quarter of the spectrum |\n|---|---|---|")
    effects: dict[str, Any] = {"nonlinearity": 0.05, "variation": 0.02}
    for name, size, scenario, model in (
        ("5 samples", 5, Scenario(**effects), "fixed"),
        ("5 samples", 5, Scenario(**effects), "nonlinear,variation"),
        ("5 samples", 5, Scenario(**effects), "auto"),
        ("7 samples, ±12 ns", 7, Scenario(arrival=12, **effects), FULL),
        ("16 samples, exponential", 16, Scenario(spectrum="exponential", **effects), FULL),
        ("7 samples, 10% pile-up", 7, Scenario(pileup=0.1, **effects), FULL),
    ):
        rng = np.random.default_rng(0)
        detector, cell = Detector.make(1, rng, size, spread=0), np.zeros(100_000, int)
        taught = detector.events(cell[:20_000], scenario, rng).samples
        constants = Constants.of(cell[:20_000], taught, conditions_of(detector), model=model)
        new = detector.events(cell, scenario, rng)
        good = np.flatnonzero((new.kind == 0) & (new.amplitude > 25))
        q2 = constants(cell, new.samples)[2][good[np.argsort(new.amplitude[good])]]
        distances = [kstest(part, chi2(constants.ndf).cdf)[0] for part in np.array_split(q2, 4)]
        print(f"| {name} | `{model}` | {', '.join(f'{d:.3f}' for d in distances)} |")


def auto() -> None:
    print("| Simulated | Events a cell | Cells | Terms chosen |\n|---|---|---|---|")
    for name, scenario in (
        ("Clean", Scenario()),
        ("5% pile-up", Scenario(pileup=0.05)),
        ("Arrival over ±12 ns", Scenario(arrival=12)),
        ("5% wider at full scale", Scenario(nonlinearity=0.05)),
        ("Width varies by 2%", Scenario(variation=0.02)),
        ("All three", Scenario(arrival=12, nonlinearity=0.1, variation=0.02)),
    ):
        for events, cells in (200, 1000), (20_000, 200):
            cells //= 1 if name == "Clean" else 10
            rng = np.random.default_rng(1)
            detector, cell = Detector.make(cells, rng), np.tile(np.arange(cells), events)
            samples = detector.events(cell, scenario, rng).samples
            terms = Constants.of(cell, samples, conditions_of(detector), model="auto").table[
                "terms"
            ]
            names, counts = np.unique(terms.to_pylist(), return_counts=True)
            shares = [f"`{names[i]}` {counts[i] / cells:.1%}" for i in np.argsort(-counts)]
            print(f"| {name} | {events:,} | {cells:,} | {'; '.join(shares)} |")


def tails(events: int = 20_000) -> None:
    """Widths vary by Student's t with three degrees of freedom, so Q² can be no χ²."""
    print("| Seed | Pass a 90% cut, by third of the spectrum | Second pulses found | True model |")
    print("|---" * 4 + "|")
    fine, times = np.arange(-300.0, 400), 25.0 * np.arange(-3, 6)
    pulse = Pulse(fine, np.exp(-0.5 * (fine / np.where(fine < 0, 25, 50)) ** 2))
    basis, cell = np.stack([pulse(times), pulse.slope(times)]), np.zeros(events, int)
    mode = -0.02 * times * pulse.slope(times)  # What 2% more width does.
    given = table_of(
        cell_id=cell[:1],
        shape=basis[:1],
        derivative=basis[1:],
        pedestal=np.zeros(1),
        sigma=np.ones(1),
    )

    def true_q2(records: np.ndarray, amplitude: np.ndarray) -> np.ndarray:
        """Generalised least squares under the true covariance. Such a t has the variance 3."""
        covariance = np.eye(len(times)) + 3 * amplitude[:, :, None] ** 2 * np.outer(mode, mode)
        weight = np.linalg.inv(covariance)
        fitted = np.linalg.solve(basis @ weight @ basis.T, basis @ weight @ records[:, :, None])
        left = records - fitted[:, :, 0] @ basis
        return np.einsum("ei,eij,ej->e", left, weight, left)

    for seed in 501, 502, 503:
        rng = np.random.default_rng(seed)
        amplitude = rng.uniform(30, 1000, (2 * events, 1))
        records = amplitude * (basis[0] + rng.standard_t(3, amplitude.shape) * mode)
        records += rng.normal(size=records.shape)
        constants = Constants.of(cell, records[:events], given, model="auto", efficiency=0.9)
        records, amplitude = records[events:], amplitude[events:]
        piled = records + 0.01 * amplitude * pulse(times - rng.uniform(25, 100, amplitude.shape))
        passed = constants.p_values(cell, records)[np.argsort(amplitude[:, 0])] > 0.1
        thirds = ", ".join(f"{third.mean():.1%}" for third in np.array_split(passed, 3))
        found = np.mean(constants.p_values(cell, piled) < 0.1)
        best = np.mean(true_q2(piled, amplitude) > np.quantile(true_q2(records, amplitude), 0.9))
        print(f"| {seed} | {thirds} | {found:.1%} | {best:.1%} |")


if __name__ == "__main__":
    parts = {"arrival": arrival, "chi2": chi2_distance, "auto": auto, "tails": tails}
    for part in sys.argv[1:] or parts:
        if part == "arrival" and not DATA.is_dir():
            print(f"{part}: skipped, since {DATA} is absent.")
        else:
            parts[part]()
        print()
