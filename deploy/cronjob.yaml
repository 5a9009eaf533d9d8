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
              command: [ofcal]
              args:
                - calibrate
                - /data/events
                - --conditions=/data/conditions.parquet
                - --output=/data/calibration
                - --state=/data/state
                - --skip-bad-files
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
