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
RUN pip install --no-cache-dir --constraint /src/requirements.txt "/src[s3,connect]" \
    && useradd --create-home --uid 1000 sojourn \
    && install --directory --owner sojourn /data
USER sojourn
WORKDIR /data
ENV OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
CMD ["sojourn", "--help"]
