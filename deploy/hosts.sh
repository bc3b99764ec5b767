#!/usr/bin/env bash
# Dask, Spark standalone and S3 as separate hosts on one Linux machine, in a network that leads nowhere else.
#
#   deploy/hosts.sh check                       says what this machine lacks, if anything
#   deploy/hosts.sh start DIR                   prints the addresses, which are also in DIR/addresses
#   deploy/hosts.sh on DIR HOST COMMAND...      runs a command there
#   deploy/hosts.sh restart DIR HOST            kills the host's server, if it still runs, and starts it again
#   deploy/hosts.sh unplug DIR HOST             takes the host off the network; `plug` puts it back
#   deploy/hosts.sh stop DIR
#
# The hosts are client, s3, dask-scheduler, dask-worker-1 and so on, spark-master and spark-worker. Each has its own
# address, name and /tmp. All see DIR/shared, and DIR/disk, which holds DISK bytes (64m) and is gone after `stop`.
#
# PYTHON is the interpreter that has Sojourn, and WEED is SeaweedFS's `weed`. WORKERS is the number of Dask workers.
# S3A_JARS is a folder with hadoop-aws and the jars that it needs; without it, Spark cannot read the store.
set -euo pipefail

deploy=$(cd "$(dirname "$0")" && pwd -P)
checkout=$(dirname "$deploy")
python=${PYTHON:-$([ -x "$checkout/.venv/bin/python" ] && echo "$checkout/.venv/bin/python" || echo python3)}
weed=${WEED:-weed}
subnet=10.213.0
key=sojourn secret=not-a-secret bucket=sojourn

fail() {
  echo "$1" >&2
  exit 1
}

usage() {
  sed -n '2,15s/^# \{0,1\}//p' "$0" >&2
  exit 2
}

check() {
  local program refusal
  for program in ip unshare nsenter; do
    command -v "$program" >/dev/null || fail "There is no \`$program\`. The hosts need Linux, with iproute2 and util-linux."
  done
  refusal=$(unshare --net --mount --uts sh -ec 'ip link add switch type bridge; ip link add one type veth peer name two
    mount -t tmpfs disk /tmp' 2>&1) || fail "Namespaces are not allowed here ($refusal). The hosts need root."
  command -v "$weed" >/dev/null || fail "There is no \`$weed\`. Install SeaweedFS, or set WEED to its program."
  if [ -n "${S3A_JARS:-}" ] && ! compgen -G "$S3A_JARS/*hadoop-aws-*.jar" >/dev/null; then
    fail "S3A_JARS is $S3A_JARS, which has no hadoop-aws jar. deploy/hadoop-aws.sh fetches it."
  fi
}

# The id in a file, if it is still that of one of our processes. It may have gone to another since.
ours() {
  local id
  id=$(cat "$1" 2>/dev/null) && grep -qszxF "SOJOURN_CLUSTER=$folder" "/proc/$id/environ" && echo "$id"
}

# The namespaces have no names: an idle process holds those of each host. So they end with the processes, and no
# link, route or mount is ever made on the machine itself.
holder() {
  ours "$folder/hosts/$1/holder" || fail "No host \"$1\" is running in $folder."
}

hold() {
  local host=$1 id
  shift
  mkdir -p "$folder/hosts/$host"
  env -i "PATH=$PATH" "SOJOURN_CLUSTER=$folder" setsid "$@" sleep infinity </dev/null >>"$folder/hosts.log" 2>&1 &
  id=$!
  until [ "$(tr '\0' ' ' <"/proc/$id/cmdline")" = "sleep infinity " ]; do
    kill -0 "$id" 2>/dev/null || fail "The host $host could not be made. See $folder/hosts.log."
    sleep 0.02
  done
  echo "$id" >"$folder/hosts/$host/holder"
}

as_root_of() {
  local id
  id=$(holder "$1") || exit
  nsenter --target "$id" --net --mount --uts "${@:2}"
}

# Becomes the command, so that the caller has its id and can signal it.
on() {
  local id variables
  id=$(holder "$1") || exit
  mapfile -t variables <"$folder/environment"
  exec nsenter --target "$id" --net --mount --uts env -i --chdir "$folder/shared" "${variables[@]}" "${@:2}"
}

add_host() {
  local host=$1 address=$subnet.$2 own=$folder/hosts/$1 path
  hold "$host" nsenter --target "$(holder switch)" --mount unshare --net --mount --uts
  as_root_of switch ip link add "$host" type veth peer name eth0 netns "$(holder "$host")"
  as_root_of switch ip link set "$host" master switch up
  as_root_of "$host" ip -batch - <<<"address add $address/24 dev eth0
    link set eth0 up
    link set lo up"
  as_root_of "$host" hostname "$host"

  # As among pods, a host can look up the services and itself, and nobody else.
  printf '%s\n' "127.0.0.1 localhost" "$subnet.2 s3" "$subnet.3 dask-scheduler" "$subnet.4 spark-master" \
    "$address $host" | sort -u >"$own/hosts"
  echo "hosts: files" >"$own/nsswitch.conf"
  as_root_of "$host" mount --bind "$own/hosts" /etc/hosts
  [ ! -e /etc/nsswitch.conf ] || as_root_of "$host" mount --bind "$own/nsswitch.conf" /etc/nsswitch.conf

  # The host's own /tmp hides the machine's, but for the programs and shared folders that are in it.
  mkdir -p "$own/tmp/home"
  for path in "${visible[@]}"; do
    if [[ $path == /tmp/* && -d $path ]]; then
      mkdir -p "$own$path"
      as_root_of "$host" mount --bind "$path" "$own$path"
    fi
  done
  as_root_of "$host" mount --rbind "$own/tmp" /tmp
}

configure() {
  local home java conf=$folder/conf cache=${NUMBA_CACHE_DIR:-${XDG_CACHE_HOME:-$HOME/.cache}}
  python=$("$python" -c 'import sys; print(sys.executable)')
  weed=$(realpath "$(command -v "$weed")")
  mkdir -p "$conf" "$cache"
  home=$("$python" -c 'import importlib.util as u; print(u.find_spec("pyspark").submodule_search_locations[0])')
  java=$("$python" -c 'import sys, pathlib; from sojourn.ingest.java import java_environment as found
print(found(pathlib.Path(sys.argv[1])).get("JAVA_HOME", ""))' "$conf")
  java=${java:-${JAVA_HOME:-}}
  local jars=${S3A_JARS:+$(realpath "$S3A_JARS")}
  mapfile -t visible < <("$python" -P -c 'import sys; print(sys.prefix, sys.base_prefix, *sys.path, sep="\n")')
  visible+=("$checkout" "$cache" "$java" "$jars" "$(dirname "$weed")" "$conf" "$folder/shared" "$folder/disk")

  cp "$deploy"/spark/* "$conf"
  if compgen -G "$jars/*hadoop-aws-3.3.*.jar" >/dev/null; then
    # The defaults of Hadoop 3.4 and later have units and classes that this older connector does not know.
    printf 'spark.hadoop.fs.s3a.%s\n' "connection.timeout 200000" "connection.establish.timeout 30000" \
      "threads.keepalivetime 60" "multipart.purge.age 86400" \
      "aws.credentials.provider com.amazonaws.auth.EnvironmentVariableCredentialsProvider" >>"$conf/spark-defaults.conf"
  fi
  cat >"$conf/s3.json" <<JSON
{"identities": [{"name": "sojourn", "credentials": [{"accessKey": "$key", "secretKey": "$secret"}],
  "actions": ["Admin", "Read", "Write", "List"]}]}
JSON
  # The hosts share the compiled kernels, which each would otherwise take minutes to make.
  printf '%s\n' "SOJOURN_CLUSTER=$folder" "PATH=$(dirname "$python"):$home/bin:$PATH" HOME=/tmp/home LANG=C.UTF-8 \
    "PYTHON=$python" "WEED=$weed" "NUMBA_CACHE_DIR=$cache" OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 \
    ${OPENBLAS_CORETYPE:+"OPENBLAS_CORETYPE=$OPENBLAS_CORETYPE"} ${OPENBLAS_L2_SIZE:+"OPENBLAS_L2_SIZE=$OPENBLAS_L2_SIZE"} \
    "AWS_ACCESS_KEY_ID=$key" "AWS_SECRET_ACCESS_KEY=$secret" AWS_DEFAULT_REGION=us-east-1 \
    AWS_ENDPOINT_URL=http://s3:8333 AWS_EC2_METADATA_DISABLED=true \
    "SPARK_HOME=$home" "SPARK_CONF_DIR=$conf" "PYSPARK_PYTHON=$python" ${jars:+"SPARK_DIST_CLASSPATH=$jars/*"} \
    ${java:+"JAVA_HOME=$java"} "JAVA_TOOL_OPTIONS=-XX:TieredStopAtLevel=1" >"$folder/environment"
}

launch() {
  local host=$1 server
  case $host in
    s3) server=("$(sed -n 's/^WEED=//p' "$folder/environment")" server -dir=/tmp/home "-ip=$subnet.2" -s3
      "-s3.config=$folder/conf/s3.json" -master.telemetry=false -master.volumeSizeLimitMB=64 -volume.max=40) ;;
    dask-scheduler) server=(dask scheduler --port 8786 --no-dashboard) ;;
    dask-worker-*) server=(dask worker tcp://dask-scheduler:8786 --nthreads 1 --memory-limit 0 --no-dashboard --no-nanny) ;;
    spark-master) server=(spark-class org.apache.spark.deploy.master.Master --port 7077) ;;
    spark-worker) server=(spark-class org.apache.spark.deploy.worker.Worker --cores 2 --memory 3g --work-dir /tmp/spark
      spark://spark-master:7077) ;;
    *) fail "The host $host has no server." ;;
  esac
  [ ! -e "$folder/$host.log" ] || cat "$folder/$host.log" >>"$folder/$host.earlier.log"
  : >"$folder/$host.log"
  on "$host" setsid "${server[@]}" </dev/null >>"$folder/$host.log" 2>&1 &
  echo $! >"$folder/$host.pid"
}

await() {
  local host=$1 sign
  case $host in
    s3) sign="Start Seaweed S3 API Server" ;;
    dask-scheduler) sign="Scheduler at" ;;
    dask-worker-*) sign="Registered to" ;;
    spark-master) sign="ALIVE" ;;
    spark-worker) sign="Successfully registered" ;;
  esac
  for _ in $(seq 1500); do
    grep -qs "$sign" "$folder/$host.log" && return
    kill -0 "$(cat "$folder/$host.pid")" 2>/dev/null || break
    sleep 0.2
  done
  fail "$host did not start. See $folder/$host.log."
}

start() {
  [ ! -e "$folder/hosts" ] || fail "Hosts were started in $folder. Stop them first."
  [[ ${WORKERS:-2} =~ ^[1-9][0-9]?$ ]] || fail "WORKERS is \"$WORKERS\"; it should be from 1 to 99."
  check
  mkdir -p "$folder/shared" "$folder/disk"
  trap stop EXIT
  configure

  hold switch unshare --net --mount --uts
  as_root_of switch ip link add switch up type bridge
  as_root_of switch mount -t tmpfs -o "size=${DISK:-64m}" disk "$folder/disk"

  local host number=2 servers
  mapfile -t servers < <(echo s3; echo dask-scheduler; echo spark-master; echo spark-worker; seq -f dask-worker-%g "${WORKERS:-2}")
  for host in "${servers[@]}" client; do
    add_host "$host" $((number++))
  done
  for host in "${servers[@]}"; do
    launch "$host"
  done
  for host in "${servers[@]}"; do
    await "$host"
  done
  (on client "$python" -c 'import sys, s3fs; s3fs.S3FileSystem().mkdir(sys.argv[1])' "$bucket")
  trap - EXIT
  echo "--scheduler tcp://dask-scheduler:8786 --master spark://spark-master:7077" | tee "$folder/addresses"
}

restart() {
  local id
  if id=$(ours "$folder/$1.pid"); then
    kill -KILL "$id"
    while ours "$folder/$1.pid" >/dev/null; do sleep 0.05; done
  fi
  holder "$1" >/dev/null
  launch "$1"
  await "$1"
}

plug() { holder "$1" >/dev/null && as_root_of switch ip link set "$1" master switch; }

unplug() { holder "$1" >/dev/null && as_root_of switch ip link set "$1" nomaster; }

# The logs and DIR/shared stay.
stop() {
  [ -e "$folder/hosts/switch" ] || return 0
  PYTHON=$python "$deploy/cluster.sh" stop "$folder"
  rm -rf "${folder:?}"/{hosts,conf,environment}
  rmdir "$folder/disk"
}

case ${1:-}:$# in
  check:1) check ;;
  start:2 | stop:2 | restart:3 | plug:3 | unplug:3 | on:[4-9] | on:[1-9][0-9]*)
    folder=$(realpath --canonicalize-missing "$2")
    "$1" "${@:3}"
    ;;
  *) usage ;;
esac
