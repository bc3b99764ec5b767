# docker compose -f deploy/compose.yaml up --detach --scale dask-worker=4
# docker compose -f deploy/compose.yaml exec dask-scheduler \
#     sojourn submit /data/job.toml --out /data/run --scheduler tcp://dask-scheduler:8786 --master spark://spark-master:7077
#
# SOJOURN_DATA is the folder that all see as /data. No port is published: whoever reaches a scheduler can run any code.
x-sojourn: &sojourn
  image: sojourn
  build: {context: .., dockerfile: deploy/Dockerfile}
  init: true
  restart: unless-stopped
  volumes: ["${SOJOURN_DATA:-./data}:/data"]

services:
  dask-scheduler:
    <<: *sojourn
    command: [dask, scheduler, --port, "8786", --no-dashboard]
  dask-worker:
    <<: *sojourn
    command: [dask, worker, "tcp://dask-scheduler:8786", --nthreads, "1", --memory-limit, "0", --no-dashboard]
    depends_on: [dask-scheduler]
  spark-master:
    <<: *sojourn
    hostname: spark-master
    command: [spark-class, org.apache.spark.deploy.master.Master, --host, spark-master, --port, "7077"]
  spark-worker:
    <<: *sojourn
    command: [spark-class, org.apache.spark.deploy.worker.Worker, --work-dir, /tmp/spark, "spark://spark-master:7077"]
    depends_on: [spark-master]
