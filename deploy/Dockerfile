# ofcal alone (base), or as a Flink or Spark node that can run its Python workers.
#
#   docker build -f deploy/Dockerfile --target base -t ofcal .
#   docker build -f deploy/Dockerfile --target flink -t ofcal-flink .
#   docker build -f deploy/Dockerfile --target spark -t ofcal-spark .
#
# Run the driver from the same image, and it needs no worker options. From elsewhere, add
#   -- --environment_option=process_command=/usr/local/bin/ofcal-worker
# and keep Python, Beam and ofcal the same on both sides.
#
# docs/guides/clusters.md says which targets have run. deploy/try-image.sh repeats that.

# Any Debian 12 will do.
ARG BASE=docker.io/library/debian:bookworm-slim
ARG FLINK_IMAGE=docker.io/library/flink:2.1-java17

FROM ${BASE} AS base
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates python3-venv \
    && rm -rf /var/lib/apt/lists/*
# Such as [postgresql,kafka,xrootd]
ARG EXTRAS=""
COPY . /tmp/ofcal
RUN python3 -m venv /opt/ofcal \
    && /opt/ofcal/bin/pip install --no-cache-dir "/tmp/ofcal${EXTRAS}" \
    && rm -rf /tmp/ofcal \
    && ln -s /opt/ofcal/lib/python3.11/site-packages/ofcal/pipeline/clusters/assets/worker \
        /usr/local/bin/ofcal-worker \
    && useradd --create-home --uid 9999 ofcal
# Each worker compiles the kernels at its first use, and needs somewhere to keep them.
ENV PATH=/opt/ofcal/bin:/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin \
    OFCAL_PYTHON=/opt/ofcal/bin/python NUMBA_CACHE_DIR=/tmp/numba
USER 9999
CMD ["ofcal", "--help"]

FROM base AS java
USER root
# The driver fetches Beam's runner with Maven. Flink's entry point needs gettext's envsubst.
RUN apt-get update \
    && apt-get install -y --no-install-recommends openjdk-17-jre-headless maven procps gettext-base \
    && rm -rf /var/lib/apt/lists/*

FROM java AS spark
RUN pip install --no-cache-dir --no-deps pyspark==3.5.10
ENV SPARK_HOME=/opt/ofcal/lib/python3.11/site-packages/pyspark SPARK_WORKER_DIR=/tmp/spark
USER 9999
CMD ["spark-class", "org.apache.spark.deploy.worker.Worker", "spark://spark-master:7077"]

FROM ${FLINK_IMAGE} AS flink-distribution

FROM java AS flink
COPY --from=flink-distribution --chown=9999 /opt/flink /opt/flink
# It puts FLINK_PROPERTIES into the configuration, and runs `jobmanager`, `taskmanager` or a command.
COPY --from=flink-distribution /docker-entrypoint.sh /
ENV FLINK_HOME=/opt/flink PATH=/opt/flink/bin:$PATH DISABLE_JEMALLOC=true
USER 9999
WORKDIR /opt/flink
ENTRYPOINT ["/docker-entrypoint.sh"]
CMD ["taskmanager"]
