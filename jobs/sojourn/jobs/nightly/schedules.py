"""The text that makes each scheduler run `sojourn nightly`. Each has its own way of quoting."""

import json
import re
import shlex
import sys
from dataclasses import dataclass
from pathlib import Path

from sojourn.schemas.errors import InputError
from sojourn.store.files import locate


@dataclass(frozen=True)
class Timetable:
    name: str
    arguments: list[str]  # of `sojourn`
    hour: int
    minute: int
    image: str

    @staticmethod
    def of(job: str, registry: str | None, at: str, options: list[str], image: str) -> "Timetable":
        path = Path(job).resolve()
        arguments = ["nightly", str(path), f"--registry={locate(registry or path.with_name('registry'))}", *options]
        if not (time := re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)", at)):
            raise InputError(f'--at is "{at}". Write a time such as 02:30.')
        for argument in arguments:
            if not argument.isprintable():
                raise InputError(f"{argument!r} has a line break or another control character. Rename it.")
        name = re.sub(r"[^a-z0-9]+", "-", f"sojourn-{path.stem.lower()}")[:50].strip("-")
        return Timetable(name, arguments, int(time[1]), int(time[2]), image)

    @property
    def _command(self) -> list[str]:
        return [sys.executable, "-P", "-m", "sojourn", *self.arguments]

    @property
    def _when(self) -> str:
        return f"{self.minute} {self.hour} * * *"

    def cron(self) -> str:
        # Cron ends the command at a bare %, and drops a backslash before one. Outside quotes, the shell would too.
        words = [r"\%".join(map(shlex.quote, word.split("%"))) for word in self._command]
        return f"{self._when} {' '.join(words)}"

    def systemd(self) -> str:
        words = [json.dumps(word, ensure_ascii=False).replace("%", "%%").replace("$", "$$") for word in self._command]
        return f"""\
# {self.name}.service
[Unit]
Description=Nightly refit of {self.name}

[Service]
Type=oneshot
ExecStart={" ".join(words)}

# {self.name}.timer; start it with: systemctl enable --now {self.name}.timer
[Unit]
Description=Nightly refit of {self.name}

[Timer]
OnCalendar=*-*-* {self.hour:02}:{self.minute:02}:00
Persistent=true

[Install]
WantedBy=timers.target"""

    def kubernetes(self) -> str:
        arguments = json.dumps([word.replace("$", "$$") for word in self.arguments], ensure_ascii=False)
        return f"""\
# The job file, its input and the registry must be under /data, or on object storage.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: {self.name}
spec:
  schedule: "{self._when}"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 2
      podFailurePolicy:  # bad input and a refused run would fail again
        rules:
          - action: FailJob
            onExitCodes: {{operator: In, values: [2, 3]}}
      template:
        metadata: {{labels: {{app: sojourn}}}}
        spec:
          restartPolicy: Never
          containers:
            - name: nightly
              image: {json.dumps(self.image)}
              command: [sojourn]
              args: {arguments}
              volumeMounts: [{{name: data, mountPath: /data}}]
          volumes: [{{name: data, persistentVolumeClaim: {{claimName: sojourn-data}}}}]"""

    def airflow(self) -> str:
        return f"""\
import subprocess

from airflow.sdk import dag, task


@dag(dag_id="{self.name}", schedule="{self._when}", catchup=False, max_active_runs=1)
def nightly():
    @task
    def refit():
        subprocess.run({self._command!r}, check=True)

    refit()


nightly()"""
