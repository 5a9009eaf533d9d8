"""ofcal's transforms in a Beam pipeline of one's own.

python own_pipeline.py EVENTS CONDITIONS OUTPUT
"""

import sys
from collections.abc import Iterator

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from ofcal.filtering import Settings
from ofcal.schemas import read_conditions
from ofcal.transforms import Calibrate, Calibration, ReadEvents


def lines(result: Calibration) -> Iterator[str]:
    for cell in result.constants.select(["cell_id", "status", "ofc_a"]).to_pylist():
        yield " ".join(map(str, [cell["cell_id"], cell["status"], *(cell["ofc_a"] or [])]))


def main(events: str, conditions: str, output: str) -> None:
    # FnApiRunner is Beam's local runner; "DirectRunner" would first try to download Prism.
    with beam.Pipeline("FnApiRunner", PipelineOptions([])) as pipeline:
        _ = (
            pipeline
            | ReadEvents(events)
            | Calibrate(read_conditions([conditions]), Settings(threshold=4))
            | beam.FlatMap(lines)
            | beam.io.WriteToText(output, shard_name_template="")
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
