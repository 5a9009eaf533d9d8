"""What a bundle shuffles, and the comparison by which cluster results are judged."""

import shutil

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.transforms.window import GlobalWindow

from ofcal.filtering import Settings
from ofcal.filtering.simulation import Scenario
from ofcal.filtering.sums.cell_sums import CellSums
from ofcal.pipeline.clusters.check import compare_results
from ofcal.pipeline.inputs import Inputs, fitted_to
from ofcal.pipeline.jobs.calibrate import calibrate
from ofcal.pipeline.jobs.simulate import Size, simulate
from ofcal.pipeline.running.passes import Execution
from ofcal.transforms.bundle.worker import Task
from ofcal.transforms.procedures.calibration import calibration
from ofcal.transforms.procedures.passes import drive
from ofcal.transforms.sum_cells import SumBundle


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    data = tmp_path_factory.mktemp("shuffle") / "data"
    simulate(str(data), Size(cells=100, events=400, noise_events=0), Scenario(pileup=0.02))
    return Inputs([str(data / "events")], [str(data / "conditions.parquet")])


def test_the_bytes_of_a_bundle_do_not_grow_with_its_events_in_any_pass(inputs):
    conditions = inputs.read_conditions()
    work = inputs.plan(inputs.files(), conditions)
    events = pq.read_table(work.pieces[0].path, columns=["cell_id", "samples"])
    hot = events.set_column(0, "cell_id", [np.full(len(events), 7)])
    coder = beam.coders.registry.get_coder(tuple[int, CellSums])
    sizes = []

    def bundle(step, elements):
        summing = SumBundle(work.options)
        summing.start_bundle()
        for element in elements:
            assert summing.process(element, Task(step), GlobalWindow()) is None
        return [output.value for output in summing.finish_bundle()]

    def measure(step):
        bundles = [bundle(step, e) for e in ([events], 30 * [events], [events, *30 * [hot]])]
        sizes.append([sum(len(coder.encode(block)) for block in blocks) for blocks in bundles])
        return CellSums.join([sums for _, sums in bundles[0]])

    drive(calibration(*fitted_to(conditions, Settings(), work)), measure)
    assert len(sizes) > 2
    for once, *more in sizes:
        # Only the few integers of the cut flow take more digits.
        assert more == pytest.approx([once, once], abs=32)


def test_the_comparison_passes_rounding_and_nothing_more(inputs, tmp_path):
    calibrate(inputs, str(tmp_path / "a"), Settings(refine=0), Execution())

    def differences(name, column, change):
        shutil.copytree(tmp_path / "a", tmp_path / "b", dirs_exist_ok=True)
        table = pq.read_table(tmp_path / "b" / name)
        values = table[column].to_pylist()
        values[3] = None if change is None else [values[3][0] + change, *values[3][1:]]
        field = table.schema.field(column)
        index = table.column_names.index(column)
        changed = table.set_column(index, field, pa.array(values, field.type))
        pq.write_table(changed, tmp_path / "b" / name)
        return compare_results(str(tmp_path / "a"), str(tmp_path / "b")).differences

    assert differences("constants.parquet", "shape", 1e-12) == []
    for change in (1e-9, np.nan, None):
        assert differences("constants.parquet", "shape", change) == ["constants.parquet: shape"]
    assert differences("q2_histograms.parquet", "after", 1) == ["q2_histograms.parquet: after"]
