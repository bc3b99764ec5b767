# shellcheck shell=bash
# Spark reads this before it starts a master, a worker or a driver.

# Spark tells its peers to call it by its host's name, but nobody else can look up the name of a pod. Give the address.
if [ -z "${SPARK_LOCAL_IP:-}${SPARK_LOCAL_HOSTNAME:-}" ]; then
  SPARK_LOCAL_HOSTNAME=$(hostname -i | cut -d ' ' -f 1)
  export SPARK_LOCAL_HOSTNAME
fi

# The master's REST port would take jobs from anyone. A worker would keep the files of every job that it has run.
export SPARK_MASTER_OPTS="-Dspark.master.rest.enabled=false ${SPARK_MASTER_OPTS:-}"
export SPARK_WORKER_OPTS="-Dspark.worker.cleanup.enabled=true ${SPARK_WORKER_OPTS:-}"
