"""``ofcal simulate``: a detector's events, noise run and conditions, with their truth."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ...filtering.simulated_pulse import Pulse
from ...filtering.simulation import KINDS, Detector, Events, Scenario
from ...schemas.keys import Keys
from ...schemas.results.files import list_column, stamped, write_manifest, write_table
from ...schemas.storage.listing import list_files
from ...schemas.storage.publish import publish_folder
from ...schemas.storage.urls import filesystem, join, open_file, redact
from ..kafka.topic import Topic, messages_of, send
from ..manifest import manifest
from ..summary import Summary

#: Samples in a row group, and so in memory at a time; and row groups in a file.
GROUP_VALUES, FILE_GROUPS = 2_500_000, 8


@dataclass(frozen=True, kw_only=True)
class Size:
    """How much to simulate. `events` and `noise_events` are for each cell and gain."""

    cells: int
    events: int
    noise_events: int
    gains: int = 1
    n_samples: int = 5
    spread: float = 0.005
    seed: int = 0
    #: The length of the records in a digitiser's file; None for no such file.
    digitiser: int | None = None
    #: The events' run; None for no such column.
    run: int | None = None


def simulate(
    output: str, size: Size, scenario: Scenario, overwrite: bool = False, topic: Topic | None = None
) -> Summary:
    """Write a simulation into a folder, and then send its events to a topic if there is one."""
    detector_rng, event_rng, noise_rng, digitiser_rng = np.random.default_rng(size.seed).spawn(4)
    if size.run is not None:  # Each run has the same detector, and events of its own.
        event_rng, noise_rng, digitiser_rng = np.random.default_rng([size.seed, size.run, 1]).spawn(
            3
        )
    detector = Detector.make(size.cells * size.gains, detector_rng, size.n_samples, size.spread)
    ids = np.arange(size.cells).repeat(size.gains)
    keys = Keys.of(ids, np.tile(np.arange(size.gains), size.cells) if size.gains > 1 else None)
    key_columns = pa.table(keys.columns())
    quiet = replace(
        Scenario(empty=1, rounding=scenario.rounding),
        occupancy=scenario.occupancy,
        pileup_mean=scenario.pileup_mean,
    )

    with publish_folder(output, overwrite, kind="simulation") as folder:
        events = _row_groups(detector, key_columns, size.events, scenario, event_rng)
        if size.run is not None:
            events = (t.append_column("run", pa.repeat(size.run, len(t))) for t in events)
        _write_files(events, join(folder, "events"))
        noise = _row_groups(detector, key_columns, size.noise_events, quiet, noise_rng)
        _write_files(noise, join(folder, "noise"))
        common = keys.columns() | {
            "pedestal": detector.pedestal,
            "sigma": detector.sigma,
            "autocorrelation": list_column(np.tile(detector.autocorrelation, (len(keys), 1))),
            **_positions(ids, size.cells),
        }
        for name, shape, derivative in (
            ("conditions", detector.predicted_shape, detector.predicted_derivative),
            ("truth", detector.shape, detector.derivative),
        ):
            pulse = {"shape": list_column(shape), "derivative": list_column(derivative)}
            write_table(pa.table(common | pulse), join(folder, f"{name}.parquet"))
        _write_pulse(detector, join(folder, "true_pulse.txt"))
        if size.digitiser:
            _write_digitiser(size.digitiser, size.events, scenario, digitiser_rng, folder)
        write_manifest(manifest("simulate", options=asdict(size) | asdict(scenario)), folder)
    rows = len(keys) * size.events
    lines = [f"Simulated {rows:,} events of {size.cells:,} cells in {redact(output)}"]
    if topic is not None:
        sent = send(topic, _messages(join(output, "events")))
        lines.append(f"Sent them to {topic} in {sent:,} messages.")
    return Summary(lines)


def _messages(folder: str) -> Iterator[bytes]:
    """Yield the events as a readout would send them, without their truth."""
    for file in list_files([folder]):
        with open_file(file.path) as source, pq.ParquetFile(source) as events:
            names = [name for name in events.schema_arrow.names if not name.startswith("true_")]
            for group in range(events.num_row_groups):
                yield from messages_of(events.read_row_group(group, names))


def _write_pulse(detector: Detector, url: str) -> None:
    """Write the pulse that all cells scatter about, at every ns, as `ofcal conditions` reads it."""
    assert detector.pulse is not None
    times = np.arange(np.floor(detector.pulse.times[0]), detector.pulse.times[-1] + 1)
    store, path = filesystem(url)
    with store.open_output_stream(path) as stream:
        np.savetxt(stream, np.column_stack([times, detector.pulse(times)]), "%.9g")


def _write_digitiser(
    length: int, events: int, scenario: Scenario, rng: np.random.Generator, folder: str
) -> None:
    """Write a photomultiplier's negative pulses as CAEN's WaveDump does, and their truth."""
    period, baseline, top = 2.0, 15_000, 2**14 - 1
    pulse = Pulse.of_scintillator(rise=4 * period, decay=max(length / 16, 8) * period)
    detector = Detector.of_pulse(pulse, 1, length, -0.4 * length * period, 5.0, period)
    scenario = replace(scenario, arrival=scenario.arrival or 3 * period, saturation=None)
    record = np.dtype([("header", "<u4", 6), ("samples", "<u2", length)])
    store, path = filesystem(join(folder, "wave0.dat"))
    truth, step = [], GROUP_VALUES // length
    with store.open_output_stream(path) as stream:
        for start in range(0, events, step):
            numbers = np.arange(start, min(start + step, events))
            made = detector.events(np.zeros_like(numbers), scenario, rng)
            records = np.zeros(len(numbers), record)
            # The header's words: bytes in the event, board, pattern, channel, number, clock ticks.
            records["header"][:, 0], records["header"][:, 4] = record.itemsize, numbers
            records["header"][:, 5] = numbers * 125_000 % 2**31
            records["samples"] = (baseline + detector.pedestal[0] - made.samples).clip(0, top)
            stream.write(records.tobytes())
            truth.append(pa.table({"event_id": numbers} | _truth(made)))
    write_table(pa.concat_tables(truth), join(folder, "wave0_truth.parquet"))


def _truth(made: Events) -> dict[str, np.ndarray | pa.Array]:
    return {
        "true_amplitude": made.amplitude.astype(np.float32),
        "true_time": made.time.astype(np.float32),
        "true_kind": pa.array(KINDS).take(made.kind),
        "true_width": made.width.astype(np.float32),
        "true_other_crossings": made.other_crossings.astype(np.float32),
    }


def _positions(ids: np.ndarray, cells: int) -> dict[str, np.ndarray]:
    """Lay the cells out on a barrel, in rings of φ."""
    ring = int(np.ceil(np.sqrt(cells)))
    rings = -(-cells // ring)
    return {
        "eta": 2.8 * ((ids // ring + 0.5) / rings - 0.5),
        "phi": 2 * np.pi * ((ids % ring + 0.5) / ring - 0.5),
    }


def _row_groups(
    detector: Detector, keys: pa.Table, events: int, scenario: Scenario, rng: np.random.Generator
) -> Iterator[pa.Table]:
    """Yield the events as a readout does: every cell of one trigger, then the next trigger."""
    total, step = len(keys) * events, GROUP_VALUES // detector.shape.shape[1]
    for start in range(0, total, step):
        event_id, cell = np.divmod(np.arange(start, min(start + step, total)), len(keys))
        made = detector.events(cell, scenario, rng)
        yield pa.table(
            {name: keys[name].take(cell) for name in keys.column_names}
            | {"event_id": event_id, "samples": list_column(made.samples)}
            | _truth(made)
        )


def _write_files(groups: Iterator[pa.Table], folder: str) -> None:
    store, path = filesystem(folder)
    store.create_dir(path)
    for number, first in enumerate(groups):
        with pq.ParquetWriter(
            f"{path}/part-{number:05}.parquet", stamped(first.schema), store, compression="zstd"
        ) as writer:
            for group in chain([first], islice(groups, FILE_GROUPS - 1)):
                writer.write_table(group)
