"""The text that makes each scheduler run `sojourn nightly`. Each has its own ways of quoting and of trying again."""

import getpass
import json
import re
import shlex
import sys
from dataclasses import dataclass
from pathlib import Path

from sojourn.jobs.exits import FINAL
from sojourn.schemas.errors import InputError
from sojourn.store.files import locate

IMAGE_USER = 1000  # the uid in deploy/Dockerfile
_LONGEST_BACKOFF = 360  # seconds; Kubernetes doubles its wait from 10 s up to this


@dataclass(frozen=True)
class Care:
    """How a night is run: its retries, its account, its environment, and what is done if it fails."""

    retries: int = 3
    wait: int = 600  # seconds before each retry
    user: str | None = None
    env_file: str | None = None
    on_failure: str | None = None  # a shell command


@dataclass(frozen=True)
class Timetable:
    """A nightly command and its time, which can be written for each scheduler."""

    name: str
    arguments: list[str]  # of `sojourn`
    hour: int
    minute: int
    image: str
    care: Care = Care()

    @staticmethod
    def of(
        job: str, registry: str | None, at: str, options: list[str], image: str, care: Care | None = None
    ) -> "Timetable":
        """The timetable for a command line, once its values are checked."""
        path, care = Path(job).resolve(), care or Care()
        place = locate(registry or path.with_name("registry"))
        arguments = ["nightly", str(path), f"--registry={place}", *options, "--quiet"]
        if not (time := re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)", at)):
            raise InputError(f'--at is "{at}". Write a time such as 02:30.')
        for argument in [*arguments, care.env_file or "", care.on_failure or ""]:
            if not argument.isprintable():
                raise InputError(f"{argument!r} has a line break or another control character. Rename it.")
        if care.user and not re.fullmatch(r"[\w.@-]+", care.user):
            raise InputError(f'--user is "{care.user}". Give the name or the number of an account.')
        name = re.sub(r"[^a-z0-9]+", "-", f"sojourn-{path.stem.lower()}")[:50].strip("-")
        return Timetable(name, arguments, int(time[1]), int(time[2]), image, care)

    @property
    def _command(self) -> list[str]:
        return [sys.executable, "-P", "-m", "sojourn", *self.arguments]

    @property
    def _when(self) -> str:
        return f"{self.minute} {self.hour} * * *"

    def cron(self) -> str:
        """Cron cannot try again, so the command does. With a user, the line is one for /etc/cron.d."""
        care = self.care
        own = _flags(
            retries=care.retries, retry_wait=f"{care.wait}s", env_file=care.env_file, on_failure=care.on_failure
        )
        # Cron ends the command at a bare %, and drops a backslash before one. Outside quotes, the shell would too.
        words = [r"\%".join(map(shlex.quote, word.split("%"))) for word in [*self._command, *own]]
        return " ".join([self._when, *filter(None, [care.user]), *words])

    def systemd(self) -> str:
        """A service and a timer for systemd."""
        care, title = self.care, f"Nightly refit of {self.name}"
        account = [f"User={care.user or getpass.getuser()}"]
        account += [f"EnvironmentFile={care.env_file.replace('%', '%%')}"] if care.env_file else []
        service = [
            f"# {self.name}.service",
            *["[Unit]", f"Description={title}", "Wants=network-online.target", "After=network-online.target"],
            *["StartLimitIntervalSec=20h", f"StartLimitBurst={care.retries + 1}"],
            *([f"OnFailure={self.name}-failed.service"] if care.on_failure else []),
            *["", "[Service]", "Type=oneshot", *account, f"ExecStart={_for_systemd(self._command)}"],
            *["Restart=on-failure", f"RestartSec={care.wait}", f"RestartPreventExitStatus={' '.join(map(str, FINAL))}"],
        ]
        hook = [
            *["", f"# {self.name}-failed.service", "[Unit]", f"Description=Report a failure of {self.name}"],
            *["", "[Service]", "Type=oneshot", *account],
            f"ExecStart={_for_systemd(['/bin/sh', '-c', care.on_failure or ''])}",
        ]
        timer = [
            *["", f"# {self.name}.timer; start it with: systemctl enable --now {self.name}.timer"],
            *["[Unit]", f"Description={title}"],
            *["", "[Timer]", f"OnCalendar=*-*-* {self.hour:02}:{self.minute:02}:00", "Persistent=true"],
            *["", "[Install]", "WantedBy=timers.target"],
        ]
        return "\n".join([*service, *(hook if care.on_failure else []), *timer])

    def kubernetes(self) -> str:
        """A CronJob for Kubernetes."""
        care = self.care
        if care.user and not care.user.isdecimal():
            raise InputError(f'--user is "{care.user}". Kubernetes needs the number of the account.')
        words = [*self.arguments, *_flags(on_failure=care.on_failure)]
        arguments = json.dumps([word.replace("$", "$$") for word in words], ensure_ascii=False)
        # Its waits cannot be set, so it gets as many retries as fill the same time.
        retries = care.retries
        while sum(min(10 * 2**number, _LONGEST_BACKOFF) for number in range(retries)) < care.retries * care.wait:
            retries += 1
        uid = care.user or IMAGE_USER
        return f"""\
# The job file must be under /data; its input and the registry there or on object storage. Credentials are a secret:
# kubectl create secret generic sojourn-credentials --from-env-file={shlex.quote(care.env_file or "FILE")}
apiVersion: batch/v1
kind: CronJob
metadata:
  name: {self.name}
spec:
  schedule: "{self._when}"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: {retries}
      podFailurePolicy:  # bad input and a refused run would fail again
        rules:
          - action: FailJob
            onExitCodes: {{operator: In, values: {list(FINAL)}}}
      template:
        metadata: {{labels: {{app: sojourn}}}}
        spec:
          restartPolicy: Never
          securityContext: {{runAsUser: {uid}, fsGroup: {uid}}}
          containers:
            - name: nightly
              image: {json.dumps(self.image)}
              command: [sojourn]
              args: {arguments}
              envFrom: [{{secretRef: {{name: sojourn-credentials, optional: {json.dumps(not care.env_file)}}}}}]
              resources: {{requests: {{cpu: "2", memory: 8Gi}}, limits: {{memory: 8Gi}}}}  # see `sojourn check`
              volumeMounts: [{{name: data, mountPath: /data}}]
          volumes: [{{name: data, persistentVolumeClaim: {{claimName: sojourn-data}}}}]"""

    def airflow(self) -> str:
        """A DAG for Airflow."""
        care = self.care
        options = [f"retries={care.retries}", f"retry_delay=timedelta(seconds={care.wait})"]
        options += [f"run_as_user={care.user!r}"] if care.user else []
        if care.on_failure:
            options.append(f"on_failure_callback=lambda context: subprocess.run({care.on_failure!r}, shell=True)")
        return f"""\
import subprocess
from datetime import timedelta

from airflow.exceptions import AirflowFailException
from airflow.sdk import dag, task


@dag(dag_id="{self.name}", schedule="{self._when}", catchup=False, max_active_runs=1)
def nightly():
    @task({", ".join(options)})
    def refit():
        night = subprocess.run({[*self._command, *_flags(env_file=care.env_file)]!r})
        if night.returncode in {FINAL}:  # bad input and a refused run would fail again
            raise AirflowFailException(f"sojourn nightly ended with status {{night.returncode}}")
        night.check_returncode()

    refit()


nightly()"""


def _flags(**values: object) -> list[str]:
    return [f"--{name.replace('_', '-')}={value}" for name, value in values.items() if value is not None]


def _for_systemd(words: list[str]) -> str:
    return " ".join(json.dumps(word, ensure_ascii=False).replace("%", "%%").replace("$", "$$") for word in words)
