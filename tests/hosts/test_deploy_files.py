"""What can be told of deploy/ without Docker or Kubernetes: its files agree with each other and with the programs."""

import os
import pwd
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import tomllib
import zipfile
from importlib.metadata import version
from pathlib import Path

import pyspark
import pytest
import typer
import yaml
from dask.utils import parse_bytes
from distributed.cli import dask_scheduler, dask_worker
from kubernetes_validate import validate
from tests.hosts import network

from sojourn.jobs.cli import app

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
DOCKERFILE = (DEPLOY / "Dockerfile").read_text()
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
KUSTOMIZATION = yaml.safe_load((DEPLOY / "kustomization.yaml").read_text())
OBJECTS = [one for name in KUSTOMIZATION["resources"] for one in yaml.safe_load_all((DEPLOY / name).read_text())]
SPARK = dict(re.findall(r"^(spark\S+) +(.*)", (DEPLOY / "spark/spark-defaults.conf").read_text(), re.MULTILINE))
SPARK_JARS = Path(pyspark.__file__).with_name("jars")


def of_kind(*kinds):
    return [one["spec"] | one["metadata"] for one in OBJECTS if one["kind"] in kinds]


PODS = {one["template"]["metadata"]["labels"]["role"]: one["template"] for one in of_kind("Deployment", "Job")}


def container(pod):
    (only,) = pod["spec"]["containers"]
    return only


def option(command, name):
    return command[command.index(name) + 1]


def selects(selector, labels):
    excluded = [
        labels.get(rule["key"]) in rule["values"]
        for rule in selector.get("matchExpressions", [])
        if rule["operator"] == "NotIn"
    ]
    assert len(excluded) == len(selector.get("matchExpressions", []))
    return selector["matchLabels"].items() <= labels.items() and not any(excluded)


def may_call(caller, pod, port):
    """Kubernetes's rule: a pod that any policy selects takes only what one of those policies allows."""
    policies = [one for one in of_kind("NetworkPolicy") if selects(one["podSelector"], pod["metadata"]["labels"])]
    return not policies or any(
        any(selects(peer["podSelector"], caller) for peer in rule["from"])
        and ("ports" not in rule or any(one["port"] <= port <= one["endPort"] for one in rule["ports"]))
        for policy in policies
        for rule in policy["ingress"]
    )


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    """The pod of the CronJob that `sojourn schedule` prints."""
    job = tmp_path_factory.mktemp("schedule") / "job.toml"
    job.write_text('model = "journey"\ninput.events.path = "logs"')
    printed = subprocess.check_output([sys.executable, "-m", "sojourn", "schedule", job, "--for", "kubernetes"])
    return yaml.safe_load(printed)["spec"]["jobTemplate"]["spec"]["template"]


def test_the_objects_fit_their_schemas():
    for one in OBJECTS:
        validate(one, "1.32", strict=True)
    for deployment in of_kind("Deployment"):
        assert selects(deployment["selector"], deployment["template"]["metadata"]["labels"])


def test_the_image_is_named_in_one_place():
    (image,) = KUSTOMIZATION["images"]
    assert {container(pod)["image"] for pod in PODS.values()} == {image["name"]}
    assert image["newTag"] == version("sojourn")
    assert {service["image"] for service in SERVICES.values()} == {"${SOJOURN_IMAGE:-sojourn}"}


def test_the_image_is_built_of_files_and_extras_that_exist():
    copied = [name for line in re.findall(r"^COPY (.*) \S+$", DOCKERFILE, re.MULTILINE) for name in line.split()]
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    assert [name for name in copied if not (ROOT / name).exists()] == []
    assert all(os.access(ROOT / name, os.X_OK) for name in copied if name.endswith(".sh"))
    packages = project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    assert {Path(package).parts[0] for package in packages} | {project["project"]["readme"]} <= set(copied)
    assert set(re.search(r"/src\[(.*)\]", DOCKERFILE)[1].split(",")) <= set(project["project"]["optional-dependencies"])
    assert "[" not in (ROOT / "requirements.txt").read_text()  # pip refuses a constraint with extras


def test_every_pod_has_the_images_user_the_data_and_the_credentials(night):
    user, (claim,) = int(re.search(r"USER_ID=(\d+)", DOCKERFILE)[1]), of_kind("PersistentVolumeClaim")
    for pod in (night, PODS["scheduler"], PODS["worker"], PODS["spark-worker"]):
        assert pod["spec"]["securityContext"]["runAsUser"] == user
        assert pod["spec"]["volumes"] == [{"name": "data", "persistentVolumeClaim": {"claimName": claim["name"]}}]
        assert container(pod)["volumeMounts"] == [{"name": "data", "mountPath": "/data"}]
        assert container(pod)["envFrom"] == [{"secretRef": {"name": "sojourn-credentials", "optional": True}}]
    for name in SERVICES.keys() - {"data"}:
        assert SERVICES[name]["env_file"]
        assert SERVICES[name]["volumes"] == SERVICES["data"]["volumes"]
        assert SERVICES[name]["depends_on"] == {"data": {"condition": "service_completed_successfully"}}


def test_resources_are_set_and_hold_an_executor():
    for pod in PODS.values():
        resources = container(pod)["resources"]
        assert resources["requests"]["cpu"]
        assert resources["requests"]["memory"] == resources["limits"]["memory"]
    assert all(SERVICES[name]["mem_limit"] for name in SERVICES.keys() - {"data"})
    pod, service = container(PODS["spark-worker"]), SERVICES["spark-worker"]
    executor, daemon = parse_bytes(SPARK["spark.executor.memory"] + "ib"), 2**30
    for worker, limit in ((pod, pod["resources"]["limits"]["memory"]), (service, service["mem_limit"] + "ib")):
        offered = parse_bytes(option(worker["command"], "--memory") + "ib")
        assert executor <= offered
        assert 1.1 * offered + daemon < parse_bytes(limit)
    assert option(pod["command"], "--cores") == pod["resources"]["requests"]["cpu"]


def test_each_command_is_one_that_its_program_takes():
    (core,) = SPARK_JARS.glob("spark-core_*.jar")
    with zipfile.ZipFile(core) as jar:
        for server in [*SERVICES.values(), *map(container, PODS.values())]:
            program, role, *arguments = server["command"]
            if program == "dask":
                parsed = {"scheduler": dask_scheduler, "worker": dask_worker}[role].main.make_context(role, arguments)
                assert not parsed.params["preload_argv"]  # where Dask puts the options that it does not know
            elif program == "spark-class":
                parser = jar.read(role.replace(".", "/") + "Arguments.class")
                assert all(word.encode() in parser for word in arguments if word.startswith("--"))
            else:
                assert f"deploy/{program}" in DOCKERFILE
    for name in ("compose.yaml", "kubernetes.yaml"):
        example = re.search(r" sojourn submit (.*)", (DEPLOY / name).read_text())[1]
        typer.main.get_command(app).commands["submit"].make_context("submit", shlex.split(example))


@pytest.mark.parametrize("name", ["compose.yaml", *KUSTOMIZATION["resources"]])
def test_each_address_leads_to_a_server_on_its_port(name):
    if name == "compose.yaml":
        servers = {host: service["command"] for host, service in SERVICES.items()}
    else:
        servers = {}
        for service in of_kind("Service"):
            (pod,) = (pod for pod in PODS.values() if service["selector"].items() <= pod["metadata"]["labels"].items())
            servers[service["name"]] = container(pod)["command"]
            assert str(service["ports"][0]["port"]) == option(container(pod)["command"], "--port")
    addresses = re.findall(r"(?:tcp|spark)://([\w-]+):(\d+)", (DEPLOY / name).read_text())
    assert addresses
    for host, port in addresses:
        assert option(servers[host], "--port") == port


def test_executors_reach_a_driver_and_nothing_else(night):
    firsts = [int(SPARK[f"spark.{service}.port"]) for service in ("driver", "blockManager")]
    ports = [first + retry for first in firsts for retry in range(int(SPARK["spark.port.maxRetries"]) + 1)]
    ours, theirs = PODS["spark-worker"]["metadata"]["labels"], {"spark-role": "executor"}
    for driver in (PODS["scheduler"], night):
        assert all(may_call(executor, driver, port) for executor in (ours, theirs) for port in ports)
        assert not may_call({"app": "other"}, driver, ports[0])
    assert may_call(night["metadata"]["labels"], PODS["scheduler"], 8786)
    assert may_call(night["metadata"]["labels"], PODS["spark-master"], 7077)
    assert not may_call(theirs, PODS["scheduler"], 8786)
    assert not may_call(theirs, PODS["spark-master"], 7077)
    assert not may_call(theirs, PODS["worker"], ports[0])


@pytest.mark.skipif(
    os.geteuid() != 0 or not shutil.which("setpriv"), reason="only root on Linux can give a folder away"
)
@pytest.mark.parametrize(("holds", "given"), [(None, True), ("lost+found", True), ("somebody's", False)])
def test_only_a_new_data_folder_is_given_to_the_user(holds, given):
    with tempfile.TemporaryDirectory() as name:  # pytest's own folders are closed to other users
        (folder := Path(name)).chmod(0o755)
        if holds:
            (folder / holds).mkdir()
        done = subprocess.run([DEPLOY / "own-data.sh", "nobody", folder], capture_output=True, text=True)
        assert folder.stat().st_uid == (pwd.getpwnam("nobody").pw_uid if given else 0)
    assert (done.returncode, "cannot write" in done.stderr) == ((0, False) if given else (1, True))


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("java"), reason="the image's Java is not here")
def test_hadoop_aws_comes_in_hadoops_version_with_what_it_needs(tmp_path):
    """From a repository of two empty jars, which is the only one that Spark is told of."""
    hadoop = next(SPARK_JARS.glob("hadoop-client-api-*.jar")).stem.rpartition("-")[2]
    sdk = "<groupId>example</groupId><artifactId>sdk</artifactId><version>1</version>"
    connector = f"<groupId>org.apache.hadoop</groupId><artifactId>hadoop-aws</artifactId><version>{hadoop}</version>"
    for path, about in {
        "example/sdk/1/sdk-1": sdk,
        f"org/apache/hadoop/hadoop-aws/{hadoop}/hadoop-aws-{hadoop}": (
            f"{connector}<dependencies><dependency>{sdk}</dependency></dependencies>"
        ),
    }.items():
        (tmp_path / path).parent.mkdir(parents=True)
        (tmp_path / f"{path}.pom").write_text(f"<project><modelVersion>4.0.0</modelVersion>{about}</project>")
        zipfile.ZipFile(tmp_path / f"{path}.jar", "w").close()
    (tmp_path / "ivy.xml").write_text(
        '<ivysettings><settings defaultResolver="own"/><resolvers>'
        f'<ibiblio name="own" m2compatible="true" root="{tmp_path.as_uri()}"/></resolvers></ivysettings>'
    )
    subprocess.run(
        [DEPLOY / "hadoop-aws.sh", tmp_path / "jars", "--conf", f"spark.jars.ivySettings={tmp_path / 'ivy.xml'}"],
        env={"PATH": os.environ["PATH"], "PYTHON": sys.executable},
        check=True,
    )
    fetched = sorted(jar.name for jar in (tmp_path / "jars").iterdir())
    assert fetched == ["example_sdk-1.jar", f"org.apache.hadoop_hadoop-aws-{hadoop}.jar"]


def test_the_hosts_say_why_they_cannot_start(tmp_path):
    for program, body in {"unshare": "echo Operation not permitted >&2; exit 1", "ip": "", "nsenter": ""}.items():
        (tmp_path / program).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / program).chmod(0o755)
    refused = network.script("check", PATH=f"{tmp_path}:{os.environ['PATH']}")
    assert refused.returncode == 1
    assert "Namespaces are not allowed here (Operation not permitted)" in refused.stderr
    assert network.script("start").returncode == 2
