# Cumulative constants every quarter of an hour. Needs a claim named ofcal-data on a file system
# with locks, and an image with ofcal: docker build -f deploy/Dockerfile --target base -t ofcal .
apiVersion: batch/v1
kind: CronJob
metadata:
  name: ofcal-calibrate
spec:
  schedule: "*/15 * * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      # The next run takes up whatever this one did not count.
      backoffLimit: 0
      # Under Forbid, a pod that hangs would block all later runs. Allow for the first, long one.
      activeDeadlineSeconds: 21600
      template:
        spec:
          restartPolicy: Never
          securityContext:
            runAsNonRoot: true
            runAsUser: 9999
            fsGroup: 9999
          containers:
            - name: ofcal
              image: ofcal
              imagePullPolicy: IfNotPresent
              # Status 3 means that no cell has enough events yet, which is no failure.
              command: [sh, -c, 'ofcal "$@"; status=$?; test $status = 3 || exit $status', ofcal]
              args:
                - calibrate
                - /data/events
                - --conditions=/data/conditions.parquet
                - --output=/data/calibration
                - --state=/data/state
                - --skip-bad-files
                - --publish=/data/constants.db
                # Leave this out if the events have a run or a timestamp.
                - --from-time=now
                - --workers=2
              env:
                # Keeps the compiled kernels from one run to the next.
                - name: NUMBA_CACHE_DIR
                  value: /data/kernels
              resources:
                requests:
                  cpu: "2"
                  memory: 4Gi
              volumeMounts:
                - name: data
                  mountPath: /data
          volumes:
            - name: data
              persistentVolumeClaim:
                claimName: ofcal-data
