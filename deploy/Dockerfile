# One image for the client, Dask's scheduler and workers, and Spark's master and workers.
# From the root of the checkout: docker build -f deploy/Dockerfile -t sojourn .
FROM python:3.11-slim-bookworm
RUN apt-get update \
    && apt-get install --yes --no-install-recommends openjdk-17-jre-headless procps \
    && rm -rf /var/lib/apt/lists/*
COPY pyproject.toml requirements.txt README.md /src/
COPY schemas /src/schemas
COPY kernels /src/kernels
COPY platform /src/platform
COPY jobs /src/jobs
RUN pip install --no-cache-dir --constraint /src/requirements.txt "/src[s3,connect]"

COPY deploy/hadoop-aws.sh deploy/own-data.sh /usr/local/bin/
RUN hadoop-aws.sh /opt/s3a
COPY deploy/spark /etc/spark
ENV SPARK_CONF_DIR=/etc/spark SPARK_DIST_CLASSPATH="/opt/s3a/*"

# Hadoop needs its user to have a name, so another id takes another build.
ARG USER_ID=1000
RUN useradd --create-home --uid "$USER_ID" sojourn && install --directory --owner sojourn /data
USER $USER_ID
WORKDIR /data
ENV OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
CMD ["sojourn", "--help"]
