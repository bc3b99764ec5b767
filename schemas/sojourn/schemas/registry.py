"""registry.json: the nights of a nightly job, and which run is in use."""

from pydantic import BaseModel

from sojourn.schemas.run import FORMAT


class Check(BaseModel):
    """One question of the gate."""

    name: str
    passed: bool | None  # None if it could not be asked
    detail: str


class Night(BaseModel):
    name: str
    data: str  # a digest of the job and its input files
    log_end: int | None = None  # the time of the last event, in microseconds
    fitted: bool = False  # whether it has a run folder
    promoted: bool = False
    checks: list[Check] = []

    @property
    def reason(self) -> str:
        return " ".join(check.detail for check in self.checks if check.passed is False)


class Index(BaseModel):
    format: int = FORMAT
    latest: str | None = None
    nights: list[Night] = []  # the oldest first
