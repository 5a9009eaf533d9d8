# Prometheus rules for the file that `--metrics` writes. Put that file, named *.prom, in the folder
# of the node exporter's --collector.textfile.directory. The times suit windows or runs of about
# ten minutes: make them a few times the interval of your own job.
groups:
  - name: ofcal
    rules:
      - alert: OfcalStopped
        expr: time() - ofcal_updated_timestamp_seconds > 3600 or absent(ofcal_updated_timestamp_seconds)
        for: 5m
        annotations:
          summary: The job for {{ $labels.output }} has stopped, hangs or keeps failing. Read its log.
      - alert: OfcalBehind
        expr: ofcal_lag_seconds > 3600
        for: 15m
        annotations:
          summary: No event of the last hour has been counted. Either none came, or the job is behind.
      - alert: OfcalConstantsOld
        expr: ofcal_constants_age_seconds{cell="median"} > 6 * 3600
        annotations:
          summary: Most cells have had no good constants for six hours, and still use their last.
      - alert: OfcalCellsDrifted
        expr: increase(ofcal_drifts_total[1h]) > 0
        annotations:
          summary: Pulses have changed. The manifests in {{ $labels.output }} list the cells.
      - alert: OfcalCellsLost
        expr: ofcal_cells{status="ok"} < 0.98 * max_over_time(ofcal_cells{status="ok"}[1d])
        for: 1h
        annotations:
          summary: Over 2% of the cells that were calibrated today no longer are.
      - alert: OfcalRowsLate
        expr: delta(ofcal_rows{fate="too_late"}[1h]) > 0
        annotations:
          summary: Events came too late for their window. Is --allowed-lateness long enough?
      - alert: OfcalProblems
        expr: delta(ofcal_problems[1h]) > 0
        annotations:
          summary: Input was not counted, or the store is down ({{ $labels.kind }}). The log says why.
