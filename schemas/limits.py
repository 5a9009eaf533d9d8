"""The limits on input, each well above real use. Past one of them ofcal refuses at once."""

#: Samples in a record once ``--samples`` is applied.
MIN_SAMPLES = 3
MAX_SAMPLES = 64
#: The same for records that a front end reduces to MAX_SAMPLES values or fewer.
MAX_WHOLE_SAMPLES = 16_384
#: Samples in a record as it is stored.
MAX_RECORD_LENGTH = 1 << 20
#: Distinct (cell_id, gain, phase) keys, and so rows of conditions.
MAX_CELLS = 50_000_000
#: Keys in the events beyond the number of rows of conditions.
MAX_UNLISTED_CELLS = 2_000_000
#: Numbers in one column of conditions, such as rows × N² for the covariance.
MAX_CONDITION_VALUES = 1 << 30
#: Bins of a Q² histogram.
MAX_HISTOGRAM_BINS = 4096
#: Bytes of a TOML configuration.
MAX_CONFIG_BYTES = 1 << 20
#: Bytes of CSV conditions, once decompressed.
MAX_CSV_CONDITIONS_BYTES = 1 << 30
#: Bytes of JSON conditions, once decompressed: they are parsed in one go.
MAX_JSON_BYTES = 256 << 20
#: Bytes of a table of one finely sampled pulse.
MAX_PULSE_TABLE_BYTES = 32 << 20
#: Columns of a CSV file.
MAX_COLUMNS = 100_000
#: Characters in one line of a CSV file.
MAX_LINE_LENGTH = 16 << 20
#: Samples in one stored row, where a row is a whole event with lists of cells.
MAX_EVENT_VALUES = 1 << 26
