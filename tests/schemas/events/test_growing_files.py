"""A file that is read in parts while it grows gives each record once, wherever it is cut."""

from contextlib import suppress

import numpy as np
import pytest
from support import digitisers
from support.reading import IDS, SAMPLES, gather, write

from ofcal.schemas.errors import BadFileError
from ofcal.schemas.events.batch import ReadOptions
from ofcal.schemas.events.plan import plan, read_range, whole_records
from ofcal.schemas.storage.listing import EventFile

RECORDS = digitisers.pulses(30, 12, pedestal=998).tolist()
UNEVEN = [row[: 12 if i % 3 else 5] for i, row in enumerate(RECORDS)]
_ROWS = [",".join(map(str, [3, *row])) for row in RECORDS]
_HEADER = "# a comment\ncell_id," + ",".join(f"sample_{i}" for i in range(12))
FILES = {
    "wavedump": digitisers.wavedump(RECORDS),
    "wavedump_text": digitisers.wavedump_text(RECORDS).encode(),
    "wavedump2": digitisers.wavedump2(np.reshape(RECORDS, (15, 2, 12)), [0, 4]),
    "bare": np.array(RECORDS, "<u2").tobytes(),
    "bare_text": "".join(f"{value}\r\n" for row in RECORDS for value in row).encode(),
    "compass": digitisers.compass(RECORDS, [1] * 30),
    "compass_uneven": digitisers.compass(UNEVEN, [1] * 30),
    "ljh": digitisers.ljh(RECORDS, ending="\r\n"),
    "csv": "\n".join([_HEADER, *_ROWS, ""]).encode(),
}


def options_for(kind):
    columns = (("wavedump", "12"),) if "bare" in kind else ()
    return ReadOptions(columns=columns, n_samples=12, record_length=12)


def usable(path, size, span, options):
    work = plan([EventFile(str(path), size, 0, span=span)], options)
    assert not any("cut off" in warning for warning in work.warnings)
    events = gather(batch for piece in work.pieces for batch in read_range(piece, work.options))
    assert "uneven" in path.name or not any(events.fault)
    return [row for row, fault in zip(events.samples, events.fault, strict=True) if not fault]


@pytest.mark.parametrize("kind", FILES)
def test_parts_add_up_to_the_file(tmp_path, kind):
    content, options = FILES[kind], options_for(kind)
    (path := tmp_path / kind).write_bytes(content)  # It is ahead of every size that is looked at.
    expected = [row for row in (UNEVEN if "uneven" in kind else RECORDS) if len(row) == 12]
    cuts = np.random.default_rng(0).integers(len(content) // 7, len(content), 25).tolist()
    found, done = [], 0
    for size in [*sorted(cuts), len(content)]:
        span = whole_records(EventFile(str(path), size, 0, span=range(done, done)), options)
        assert done <= span.stop <= size
        found += usable(path, size, range(done, span.stop), options)
        assert found == expected[: len(found)]
        done = span.stop
    assert (found, done) == (expected, len(content))

    # From within a record, reading goes on with the next.
    rest = usable(path, len(content), range(len(content) - 80, len(content)), options)
    assert len(rest) < 4
    assert rest == expected[len(expected) - len(rest) :]


@pytest.mark.parametrize("kind", FILES)
def test_a_file_without_a_whole_record_gives_none(tmp_path, kind):
    (path := tmp_path / kind).write_bytes(FILES[kind])
    for size in (0, 3, 11, 23):
        with suppress(BadFileError):  # Its format cannot be told yet.
            assert not whole_records(EventFile(str(path), size, 0), options_for(kind))


def test_a_last_line_needs_no_end_if_it_looks_whole(tmp_path):
    (path := tmp_path / "e.csv").write_text(text := "cell_id,samples\n1,1 2 30\n1,4 5 60\n1,7 8 90")
    ends = [
        whole_records(EventFile(str(path), len(text) - cut, 0), ReadOptions()) for cut in (0, 1, 3)
    ]
    assert ends == [range(16, len(text)), range(16, 34), range(16, 34)]


def test_other_files_are_not_read_in_parts_and_none_may_shrink(tmp_path):
    write(path := tmp_path / "e.parquet", cell_id=IDS, samples=SAMPLES)
    assert whole_records(EventFile(str(path), path.stat().st_size, 0), ReadOptions()) is None
    path.write_bytes(content := FILES["wavedump"])
    work = plan([EventFile(str(path), len(content), 0, span=range(len(content)))], ReadOptions())
    path.write_bytes(content[:-48])
    with pytest.raises(BadFileError, match="shorter"):
        list(read_range(work.pieces[0], work.options))
