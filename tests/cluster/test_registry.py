"""No finished run is lost: not with the index, and not when a command is stopped at any of its writes."""

import errno
import itertools
import json
import random
import shutil
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
from fsspec.implementations.local import LocalFileSystem

import sojourn
from sojourn.jobs.runs import Run
from sojourn.store.files import locate, writing
from sojourn.store.registry import Registry

STORED = Path(__file__).parents[1] / "product/format-1"
NAMES = [f"202601{day:02}-020000" for day in range(1, 5)]


def opened(path):
    return Registry(locate(path), lambda note: None)


def whole_runs(registry):
    """Those that the index lists as fitted, each of which must open."""
    names = [night.name for night in registry.index().nights if night.fitted]
    assert all(len(Run(registry.folder(name)).estimates) for name in names)
    return names


@pytest.fixture
def registry(tmp_path):
    """Four promoted runs, as the first release stored them."""
    for name in NAMES:
        shutil.copytree(STORED / "paths/run", tmp_path / "registry/runs" / name)
    nights = [{"name": name, "data": name, "log_end": 1, "fitted": True, "promoted": True} for name in NAMES]
    (tmp_path / "registry/registry.json").write_text(json.dumps({"format": 1, "latest": NAMES[-1], "nights": nights}))
    return opened(tmp_path / "registry")


def test_runs_that_a_restored_index_lacks_are_kept_and_listed_again(site, command):
    index = site.registry.path / "registry.json"
    older = index.read_bytes()
    site.add(2)
    site.night()
    index.write_bytes(older)
    assert command("runs", "rollback", "--registry", site.registry.path, "nothing").status == 2
    listed = command("runs", "--registry", site.registry.path)
    assert "listed again" in listed.err
    assert len(whole_runs(opened(site.registry.path))) == 2
    assert "no new data" in site.night().out
    assert site.rows_in_use() == 3000


@pytest.mark.parametrize("content", [None, "", '{"format": 1, "nights": [{"na', "[]"])
@pytest.mark.parametrize("rolled_back", [False, True])
def test_a_lost_index_is_rebuilt_from_the_folders(registry, command, content, rolled_back):
    latest, index = registry.roll_back(None) if rolled_back else NAMES[-1], registry.path / "registry.json"
    index.unlink() if content is None else index.write_text(content)
    with pytest.warns(UserWarning, match="rebuilt|listed again|latest run"):
        assert sojourn.load(registry.path).path.name == latest
    assert f"lists 4 runs, and the latest is {latest}" in command("runs", "rebuild", "--registry", registry.path).out
    assert [night["name"] for night in json.loads(index.read_text())["nights"]] == NAMES


def test_a_refused_run_of_the_first_release_is_not_made_the_latest(registry):
    (registry.path / "registry.json").unlink()
    (registry.runs / NAMES[-1] / "report.html").write_text("<tr><td>holdout</td><td>failed</td></tr>")
    assert (registry.index().latest, whole_runs(registry)) == (NAMES[-2], NAMES)


def test_a_night_follows_a_run_whose_entry_is_lost(site):
    (site.registry.path / "registry.json").unlink()
    next(site.registry.runs.glob("*/night.json")).unlink()
    site.add(2)
    assert site.night().status == 0
    assert len(whole_runs(site.registry)) == 2


def test_prune_frees_space_before_it_needs_any(registry, monkeypatch):
    def unless_full(path):
        if len(list(registry.runs.iterdir())) == len(NAMES):
            raise OSError(errno.ENOSPC, "No space left on device")
        return writing(path)

    monkeypatch.setattr("sojourn.store.files.writing", unless_full)
    with pytest.raises(OSError, match="No space"):
        registry.roll_back(None)
    assert registry.prune(2) == NAMES[:2]
    assert whole_runs(registry) == NAMES[2:]


class Killed(BaseException):
    pass


@contextmanager
def killed_at(write, rng):
    """From this write on, nothing changes on the disk. A folder that was being deleted loses only some of its files."""
    writes, fell = itertools.count(), []

    def fatal(real, partly=lambda path: None):
        def operation(fs, path, *more, **options):
            if not fell and next(writes) < write:
                return real(fs, path, *more, **options)
            if not fell:
                fell.append(partly(Path(path)))
            raise Killed

        return operation

    def delete_some(path):
        for file in sorted(path.rglob("*")):
            if file.is_file() and rng.random() < 0.5:
                file.unlink()

    with pytest.MonkeyPatch.context() as patch, suppress(Killed):
        patch.setattr(LocalFileSystem, "mv", fatal(LocalFileSystem.mv))
        patch.setattr(LocalFileSystem, "rm", fatal(LocalFileSystem.rm, delete_some))
        yield fell


def stops(path, action, every=1):
    """After the action has been killed at each write in turn, on a fresh copy of the registry."""
    shutil.copytree(path, saved := Path(path).with_name("saved"))
    rng = random.Random(0)
    for write in itertools.count(rng.randrange(every), every):
        shutil.rmtree(path)
        shutil.copytree(saved, path)
        with killed_at(write, rng) as fell:
            action()
        if not fell:
            assert write > 1
            return
        yield opened(path)


def test_a_rollback_stopped_at_any_write(registry):
    for after in stops(registry.path.path, lambda: registry.roll_back(NAMES[1])):
        assert whole_runs(after) == NAMES
        assert after.latest().path.name in (NAMES[1], NAMES[-1])
        assert after.roll_back(NAMES[1]) == after.latest().path.name


def test_a_prune_stopped_at_any_write(registry):
    registry.roll_back(NAMES[0])
    kept = [NAMES[0], NAMES[-1]]
    for after in stops(registry.path.path, lambda: registry.prune(1)):
        assert set(whole_runs(after)) >= set(kept)
        assert after.latest().path.name == NAMES[0]
        after.prune(1)
        assert whole_runs(after) == sorted(path.name for path in after.runs.iterdir()) == kept


def test_an_erasure_stopped_at_any_write_is_finished_by_the_next(registry):
    customers = sojourn.load(registry.path).table("customers")["customer"].tolist()
    (registry.work / "landed").mkdir(parents=True)
    (registry.work / "landed/rows.parquet").write_text(customers[0])
    for after in stops(registry.path.path, lambda: sojourn.erase(registry.path, customers[::2])):
        assert whole_runs(after) == NAMES
        sojourn.erase(after.path, customers[::2])
        for name in NAMES:
            assert Run(after.folder(name)).table("customers")["customer"].tolist() == customers[1::2]
        assert not [*after.path.rglob("*.partial"), *after.work.glob("landed")]


@pytest.mark.parametrize("every", [29, pytest.param(1, marks=pytest.mark.slow)])
def test_a_night_stopped_at_any_write(site, client, every):
    (first,) = whole_runs(site.registry)
    site.add(2)

    def night():
        return sojourn.nightly(site.job, site.registry.path, client=client, quiet=True)

    for after in stops(site.registry.path.path, night, every):
        finished = whole_runs(after)
        assert finished[0] == first
        assert site.rows_in_use() == (3000 if len(finished) == 2 else 1500)
        began = after.index().running
        night()
        assert site.rows_in_use() == 3000
        assert set(whole_runs(after)) >= set(finished)
        assert began is None or after.night(began).failed
