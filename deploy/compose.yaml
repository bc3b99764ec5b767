# docker compose -f deploy/compose.yaml up --detach --scale dask-worker=4
# docker compose -f deploy/compose.yaml exec dask-scheduler \
#     sojourn submit /data/job.toml --out /data/run --scheduler tcp://dask-scheduler:8786 --master spark://spark-master:7077
#
# docs/deploy.md explains the SOJOURN_ variables. No port is published: whoever reaches a scheduler can run any code.
x-common: &common
  image: ${SOJOURN_IMAGE:-sojourn}
  volumes: ["${SOJOURN_DATA:-./data}:/data"]

x-server: &server
  <<: *common
  init: true
  restart: unless-stopped
  env_file: [{path: "${SOJOURN_CREDENTIALS:-credentials.env}", required: false}]
  depends_on: {data: {condition: service_completed_successfully}}

services:
  data:
    <<: *common
    build: {context: .., dockerfile: deploy/Dockerfile, args: {USER_ID: "${SOJOURN_USER_ID:-1000}"}}
    user: root
    command: [own-data.sh, sojourn, /data]
    network_mode: none
  dask-scheduler:  # with each job's coordinator and Spark driver
    <<: *server
    command: [dask, scheduler, --port, "8786", --no-dashboard]
    mem_limit: ${SOJOURN_SCHEDULER_MEMORY:-8g}
  dask-worker:
    <<: *server
    command: [dask, worker, "tcp://dask-scheduler:8786", --nthreads, "1", --memory-limit, "0", --no-dashboard]
    mem_limit: ${SOJOURN_WORKER_MEMORY:-4g}
  spark-master:
    <<: *server
    command: [spark-class, org.apache.spark.deploy.master.Master, --port, "7077"]
    mem_limit: 2g
  spark-worker:
    <<: *server
    command: [spark-class, org.apache.spark.deploy.worker.Worker, --cores, "2", --memory, 2g, --work-dir, /tmp/spark,
              "spark://spark-master:7077"]
    mem_limit: 4g
