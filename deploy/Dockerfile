# A Flink or Spark node that can run ofcal's Python workers.
#
# NOT BUILT: this recipe has never been built or run. See docs/guides/clusters.md.
#
#   docker build -f deploy/Dockerfile --target flink -t ofcal-flink .
#   docker build -f deploy/Dockerfile --target spark -t ofcal-spark .
#
# Run the driver from the same image, and it needs no worker options. From elsewhere, add
#   -- --environment_option=process_command=/usr/local/bin/ofcal-worker
# and keep the releases of Python, Beam and ofcal the same on both sides.

FROM python:3.11-slim-bookworm AS base
RUN apt-get update \
    && apt-get install -y --no-install-recommends openjdk-17-jre-headless maven procps \
    && rm -rf /var/lib/apt/lists/*
COPY . /tmp/ofcal
RUN pip install --no-cache-dir /tmp/ofcal && rm -rf /tmp/ofcal \
    && ln -s /usr/local/lib/python3.11/site-packages/ofcal/pipeline/clusters/assets/worker \
        /usr/local/bin/ofcal-worker \
    && useradd --create-home --uid 9999 ofcal
# Each worker compiles the kernels at its first use, and needs somewhere to keep them.
ENV NUMBA_CACHE_DIR=/tmp/numba

FROM base AS flink
COPY --from=flink:2.1-java17 --chown=ofcal /opt/flink /opt/flink
ENV FLINK_HOME=/opt/flink PATH=/opt/flink/bin:$PATH
USER ofcal
CMD ["taskmanager.sh", "start-foreground"]

FROM base AS spark
RUN pip install --no-cache-dir --no-deps pyspark==3.5.10
ENV SPARK_HOME=/usr/local/lib/python3.11/site-packages/pyspark SPARK_WORKER_DIR=/tmp/spark
USER ofcal
CMD ["spark-class", "org.apache.spark.deploy.worker.Worker", "spark://spark-master:7077"]
