#!/usr/bin/env bash
# A real cluster on this machine's loopback: a Spark standalone master and worker, and a Dask scheduler and workers.
#
#   deploy/cluster.sh start [DIR]    prints the addresses, which are also in DIR/addresses
#   deploy/cluster.sh stop [DIR]
#
# PYTHON is the interpreter that has Sojourn. WORKERS is the number of Dask workers, SPARK=0 leaves Spark out, and
# DASK_PORT and SPARK_PORT move the ports. With TLS_CA, TLS_CERT and TLS_KEY, Dask asks for certificates.
set -euo pipefail

folder=${2:-runs/cluster}
checkout=$(cd "$(dirname "$0")/.." && pwd)
python=${PYTHON:-$([ -x "$checkout/.venv/bin/python" ] && echo "$checkout/.venv/bin/python" || echo python3)}

launch() {
  local name=$1
  shift
  nohup "$@" </dev/null >"$folder/$name.log" 2>&1 &
  echo $! >"$folder/$name.pid"
}

await() {
  for _ in $(seq 1500); do
    grep -qs "$2" "$folder/$1.log" && return
    kill -0 "$(cat "$folder/$1.pid")" 2>/dev/null || break
    sleep 0.2
  done
  echo "$1 did not start. See $folder/$1.log." >&2
  stop
  exit 1
}

# An id may have gone to another process since, so each is checked by the mark in its environment. The mark also
# finds the executors and submitted jobs that these processes started.
stop() {
  "$python" - "$folder" <<'PYTHON'
import contextlib, os, sys
import psutil

mark = os.path.realpath(sys.argv[1])
ours = [p for p in psutil.process_iter(["environ"]) if (p.info["environ"] or {}).get("SOJOURN_CLUSTER") == mark]
for signal in ("terminate", "kill"):
    for process in ours:
        with contextlib.suppress(psutil.NoSuchProcess):
            getattr(process, signal)()
    ours = psutil.wait_procs(ours, timeout=10)[1]
PYTHON
  rm -f "$folder"/*.pid "$folder/addresses"
}

start() {
  if [ -e "$folder/addresses" ]; then
    echo "A cluster was started in $folder. Stop it first." >&2
    exit 1
  fi
  mkdir -p "$folder"
  folder=$(cd "$folder" && pwd -P)
  local protocol=tcp tls=() spark=spark://127.0.0.1:${SPARK_PORT:-7077}
  local marked=(env "SOJOURN_CLUSTER=$folder" SPARK_LOCAL_IP=127.0.0.1 OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1)
  if [ -n "${TLS_CA:-}" ]; then
    protocol=tls tls=(--tls-ca-file "$TLS_CA" --tls-cert "$TLS_CERT" --tls-key "$TLS_KEY")
  fi
  local dask=$protocol://127.0.0.1:${DASK_PORT:-8786}
  local quiet=(--host 127.0.0.1 --dashboard-address 127.0.0.1:0 --no-dashboard ${tls[@]+"${tls[@]}"})

  launch dask-scheduler "${marked[@]}" "$python" -m distributed.cli.dask_scheduler \
    --protocol "$protocol" --port "${DASK_PORT:-8786}" "${quiet[@]}"
  for number in $(seq "${WORKERS:-2}"); do
    launch "dask-worker-$number" "${marked[@]}" "$python" -m distributed.cli.dask_worker "$dask" --protocol "$protocol" \
      --nthreads 1 --memory-limit 0 --no-nanny --local-directory "$folder/scratch" "${quiet[@]}"
  done

  if [ "${SPARK:-1}" != 0 ]; then
    local home java
    home=$("$python" -c 'import importlib.util as u; print(u.find_spec("pyspark").submodule_search_locations[0])')
    java=$("$python" -c 'import sys, pathlib; from sojourn.ingest.java import java_environment as found
print(found(pathlib.Path(sys.argv[1])).get("JAVA_HOME", ""))' "$folder")
    marked+=("SPARK_HOME=$home" ${java:+"JAVA_HOME=$java"} "PYSPARK_PYTHON=$python"
      "SPARK_DAEMON_JAVA_OPTS=-XX:TieredStopAtLevel=1 -XX:+UseSerialGC -Dspark.master.rest.enabled=false")
    launch spark-master "${marked[@]}" "$home/bin/spark-class" org.apache.spark.deploy.master.Master \
      --host 127.0.0.1 --port "${SPARK_PORT:-7077}" --webui-port 0
    await spark-master "ALIVE"
    launch spark-worker "${marked[@]}" "$home/bin/spark-class" org.apache.spark.deploy.worker.Worker \
      --host 127.0.0.1 --webui-port 0 --work-dir "$folder/spark" "$spark"
    await spark-worker "Successfully registered"
  fi
  for number in $(seq "${WORKERS:-2}"); do
    await "dask-worker-$number" "Registered to"
  done
  echo "--scheduler $dask$([ "${SPARK:-1}" = 0 ] || echo " --master $spark")" | tee "$folder/addresses"
}

case ${1:-} in
  start | stop) "$1" ;;
  *) sed -n '2,8s/^# \{0,1\}//p' "$0" >&2 && exit 2 ;;
esac
