#!/usr/bin/env bash
# Fetch Spark's connector for S3, with the jars that it needs, in the version of the Hadoop that PySpark brings.
#
#   deploy/hadoop-aws.sh DIR [OPTION]...
#
# PYTHON is the interpreter that has PySpark. The options go to spark-submit, such as --repositories for a mirror.
set -euo pipefail

if [ $# = 0 ]; then
  sed -n '2,6s/^# \{0,1\}//p' "$0" >&2
  exit 2
fi
folder=$1
shift
checkout=$(cd "$(dirname "$0")/.." && pwd)
python=${PYTHON:-$([ -x "$checkout/.venv/bin/python" ] && echo "$checkout/.venv/bin/python" || echo python3)}
home=$("$python" -c 'import importlib.util as u; print(u.find_spec("pyspark").submodule_search_locations[0])')
version=$(basename "$home"/jars/hadoop-client-api-*.jar .jar)

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
touch "$scratch/nothing.py"
SPARK_HOME=$home PYSPARK_PYTHON=$python SPARK_LOCAL_IP=127.0.0.1 "$home/bin/spark-submit" --master local \
  --packages "org.apache.hadoop:hadoop-aws:${version##*-}" --conf "spark.jars.ivy=$scratch" "$@" "$scratch/nothing.py"
mkdir -p "$folder"
mv "$scratch"/jars/*.jar "$folder"
