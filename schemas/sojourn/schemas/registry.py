"""registry.json: the nights of a nightly job, and which run is in use."""

from datetime import UTC, datetime

from pydantic import BaseModel

from sojourn.schemas.run import FORMAT

NAME_FORMAT = "%Y%m%d-%H%M%S"


class Check(BaseModel):
    """The result of one check of the nightly gate."""

    name: str
    passed: bool | None  # None if it could not be asked
    detail: str


class Night(BaseModel):
    """One call of `sojourn nightly`, named by its time in UTC."""

    name: str
    data: str  # a digest of the job and its input files
    log_end: int | None = None  # the time of the last event, in microseconds
    fitted: bool = False  # whether it has a run folder
    promoted: bool = False
    checks: list[Check] = []
    failed: bool = False  # it ended without a verdict on its data, through a crash or a fault that may pass
    chosen_at: float | None = None  # when it last became the run in use, in seconds since 1970

    @property
    def reason(self) -> str:
        """Why the night was not promoted: the details of its failed checks."""
        return " ".join(check.detail for check in self.checks if check.passed is False)

    @property
    def began(self) -> datetime:
        """When the night began, as its name tells."""
        return datetime.strptime(self.name[:15], NAME_FORMAT).replace(tzinfo=UTC)

    def fail(self, check: str, detail: str) -> None:
        """Note an end without a verdict. The next call tries again."""
        self.data = ""
        self.failed = True
        self.promoted = False
        self.checks.append(Check(name=check, passed=False, detail=detail))


class Index(BaseModel):
    """The content of registry.json."""

    format: int = FORMAT
    latest: str | None = None
    nights: list[Night] = []  # the oldest first
    idle: list[str] = []  # the names of the nights that found nothing new
    running: str | None = None  # a night that has begun and not ended

    def state_of(self, night: Night) -> str:
        """The word that `sojourn runs` shows for a night: latest, promoted, deleted, failed or refused."""
        if night.name == self.latest:
            return "latest"
        if night.promoted:
            return "promoted" if night.fitted else "deleted"
        return "failed" if night.failed else "refused"
