import pytest

from sojourn.jobs.check import check
from sojourn.jobs.loading import load_task


@pytest.fixture
def check_rows(tmp_path):
    """What `sojourn check` finds in some rows, with these keys of `spec`."""

    def check_rows(rows, source=None, **spec):
        rows.to_csv(tmp_path / "sales.csv", index=False)
        source = {"path": str(tmp_path / "sales.csv")} | (source or {})
        return check(load_task({"model": "demand", "input": {"bookings": source}, "spec": spec}))

    return check_rows
