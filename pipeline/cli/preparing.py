"""The commands that need no events."""

import math
from typing import Annotated, Any

import typer
from typer import Option

from ...schemas.errors import InputError
from ...schemas.limits import MAX_CELLS, MAX_SAMPLES, MIN_SAMPLES
from .options import OUTPUT, as_usage_error, inputs_of, numbers, settings_of, shared
from .streaming import KAFKA_CONFIG
from .terminal import finish

MOST_PHASES = 100_000


def _finite(value: float | None) -> float | None:
    if value is not None and not math.isfinite(value):
        raise typer.BadParameter("it must be a finite number")
    return value


def _number(metavar: str, text: str, least: float | None = 0) -> Any:
    return Option(metavar=metavar, help=text, min=least, callback=_finite)


def _count(text: str, least: int = 1, most: int | None = None) -> Any:
    return Option(metavar="N", help=text, min=least, max=most)


NSamples = Annotated[int, _count("Samples in a record.", MIN_SAMPLES, MAX_SAMPLES)]
PileupLevel = Annotated[
    float, _number("ADC", "Add the noise of pile-up pulses of this RMS in every period.")
]


@shared(*OUTPUT, "saturation")
def simulate(
    cells: Annotated[int, _count("Cells.", 1, MAX_CELLS)] = 100,
    events: Annotated[int, _count("Events for each cell.")] = 10_000,
    spectrum: Annotated[
        str, Option(metavar="flat|exponential|gaussian|steep", help="Of the amplitudes.")
    ] = "flat",
    seed: Annotated[int, _count("The same seed gives the same files.", 0)] = 0,
    noise_events: Annotated[int, _count("Records of the noise run for each cell.", 0)] = 1000,
    gains: Annotated[int, _count("Gains of each cell.", 1, 16)] = 1,
    n_samples: NSamples = 5,
    spread: Annotated[
        float, _number("RMS", "Of the true samples from cell to cell; 0 gives the paper's cell.")
    ] = 0.005,
    jitter: Annotated[float, _number("NS", "RMS of the pulses' time.")] = 0,
    empty: Annotated[float, _number("FRACTION", "Events that hold only noise.")] = 0,
    pileup: Annotated[float, _number("FRACTION", "Events with a second pulse, 50 ns later.")] = 0,
    late: Annotated[float, _number("FRACTION", "Events that are 1 ns late.")] = 0,
    bursts: Annotated[float, _number("FRACTION", "Events with a noise burst.")] = 0,
    crosstalk: Annotated[float, _number("FRACTION", "Events with 1.5% cross-talk.")] = 0,
    arrival: Annotated[float, _number("NS", "Pulses arrive anywhere within ± this time.")] = 0,
    nonlinearity: Annotated[
        float, _number("FRACTION", "By which a pulse of 3000 counts is wider than a small one.")
    ] = 0,
    variation: Annotated[float, _number("FRACTION", "RMS of the width, pulse by pulse.")] = 0,
    occupancy: Annotated[
        float, _number("FRACTION", "The other bunch crossings that hold a pulse.")
    ] = 0,
    pileup_mean: Annotated[float, _number("ADC", "The mean amplitude of those pulses.")] = 100,
    digitiser: Annotated[
        int | None,
        _count("Also write wave0.dat, a digitiser's file with records of N samples.", 128, 16_384),
    ] = None,
    run: Annotated[
        int | None, _count("Simulate this run of the detector, and add a column run.", 0, 2**62)
    ] = None,
    topic: Annotated[
        str | None, Option(metavar="URL", help="Also send the events to kafka://HOST:PORT/TOPIC.")
    ] = None,
    kafka_config: Annotated[str | None, KAFKA_CONFIG] = None,
    **options: Any,
) -> None:
    """Simulate a detector: events, a noise run, predicted conditions and the truth."""
    from ...filtering.simulation import Scenario
    from ..jobs.simulate import Size, simulate
    from ..kafka.topic import Topic, is_topic

    if is_topic(options["output"]) or (kafka_config is not None and topic is None):
        raise InputError("Name the topic with --topic, and a folder for the conditions with -o.")
    receiver = None if topic is None else Topic.of(topic, kafka_config)
    counts = {"cells": cells, "events": events, "noise_events": noise_events, "gains": gains}
    size = Size(
        **counts, n_samples=n_samples, spread=spread, seed=seed, digitiser=digitiser, run=run
    )
    effects: dict[str, Any] = {
        "empty": empty,
        "pileup": pileup,
        "late": late,
        "bursts": bursts,
        "crosstalk": crosstalk,
        "arrival": arrival,
        "nonlinearity": nonlinearity,
        "variation": variation,
        "occupancy": occupancy,
        "pileup_mean": pileup_mean,
    }
    with as_usage_error():
        scenario = Scenario(
            spectrum=spectrum, jitter=jitter, saturation=options["saturation"], **effects
        )
    finish(simulate(options["output"], size, scenario, options["overwrite"], receiver))


@shared("conditions", *OUTPUT, "fit", "flat", "efficiency", "samples", "phase", "column")
def ofc(pileup_noise: PileupLevel = 0, **options: Any) -> None:
    """Compute OFCs from conditions alone."""
    from ..jobs.ofc import compute_ofcs

    inputs, settings = inputs_of([], options), settings_of(options)
    finish(compute_ofcs(inputs, options["output"], settings, pileup_noise, options["overwrite"]))


@shared(*OUTPUT)
def conditions(
    pulse: Annotated[str, typer.Argument(metavar="TABLE", help="Two columns: time and height.")],
    n_samples: NSamples,
    period: Annotated[float, _number("TIME", "Between samples, in the table's unit.", 1e-300)] = 25,
    start: Annotated[
        float | None, _number("TIME", "Of the first sample. [default: centred on time 0]", None)
    ] = None,
    phases: Annotated[
        str | None,
        Option(metavar="FIRST:LAST:STEP|A,B,...", help="Delays of the samples, one row for each."),
    ] = None,
    derivative: Annotated[
        str | None, Option(metavar="TABLE", help="The derivative. [default: from the pulse]")
    ] = None,
    sigma: Annotated[float | None, _number("ADC", "The RMS of the noise.")] = None,
    autocorrelation: Annotated[
        str | None, Option(metavar="1,R1,...", help="Of the noise. [default: white]")
    ] = None,
    pedestal: Annotated[float | None, _number("ADC", "The pedestal.", None)] = None,
    pileup_noise: PileupLevel = 0,
    gain: Annotated[
        int | None, _count("The gain that the rows serve. [default: any]", 0, 1000)
    ] = None,
    **options: Any,
) -> None:
    """Build conditions for all cells from a finely sampled pulse."""
    from ..jobs.conditions import Channel, Sampling, conditions_from_pulse

    sampling = Sampling(period, n_samples, start, None if phases is None else _phases(phases))
    lags = None if autocorrelation is None else numbers(autocorrelation, "--autocorrelation")
    channel = Channel(sigma, lags, pedestal, pileup_noise, gain)
    output, overwrite = options["output"], options["overwrite"]
    finish(conditions_from_pulse(pulse, derivative, sampling, channel, output, overwrite))


def _phases(text: str) -> list[float]:
    """Parse a list, or a range that includes both its ends."""
    values = numbers(text.replace(":", ","), "--phases")
    if not all(abs(value) < 1e6 for value in values):
        raise InputError(f"--phases {text}: each number must be within ±1e6.")
    if ":" not in text:
        return sorted(values)
    first, last, step = (*values, 1.0)[:3]
    if len(values) > 3 or step <= 0 or not 0 <= (last - first) / step < MOST_PHASES:
        raise InputError(
            f"--phases {text} is not FIRST:LAST:STEP with 1 to {MOST_PHASES:,} rising phases."
        )
    return [first + step * i for i in range(int((last - first) / step + 1e-9) + 1)]
