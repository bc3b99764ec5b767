"""Sojourn as a user installs it: outside the checkout, with the oldest libraries that it allows, and with no Java."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from sojourn.models import NAMES

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.slow


def uv(*arguments):
    subprocess.run([sys.executable, "-m", "uv", "--quiet", *arguments], check=True)


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.*") if path.suffix != ".pyc"}


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """An environment made from a wheel of the last commit, which nobody may write to."""
    folder = tmp_path_factory.mktemp("installed")
    subprocess.run(["git", "clone", "--quiet", ROOT, folder / "clone"], check=True)
    uv("build", "--wheel", "--out-dir", folder, folder / "clone")
    uv("venv", "--python", sys.executable, folder / "env")
    install = ["pip", "install", "--python", folder / "env", "--link-mode", "copy", "--compile-bytecode"]
    uv(*install, "--resolution", "lowest-direct", "--requirements", folder / "clone/pyproject.toml")
    uv(*install, *folder.glob("*.whl"))
    subprocess.run(["chmod", "-R", "a-w", folder / "env"], check=True)
    yield folder
    subprocess.run(["chmod", "-R", "u+w", folder / "env"], check=True)


def test_a_git_url_installs_the_same_files(installed, tmp_path):
    uv("pip", "install", "--python", sys.executable, "--target", tmp_path, "--no-deps", f"git+{ROOT.as_uri()}")
    (package,) = installed.glob("env/lib/*/site-packages/sojourn")
    assert Path("report/page.html") in contents(package)
    assert contents(tmp_path / "sojourn") == contents(package)


@pytest.mark.parametrize("model", NAMES)
def test_the_demo(installed, tmp_path, model):
    (tools := tmp_path / "bin").mkdir()
    for tool in ("bash", "sh", "env", "dirname", "uname", "grep", "head", "tr", "ls", "cat", "rm", "chmod", "ps"):
        (tools / tool).symlink_to(shutil.which(tool) or "")
    environment = {"PATH": str(tools), "HOME": str(installed / "home")}
    before = set(installed.glob("env/**/*"))  # root may write anywhere, so look whether it did
    done = subprocess.run(
        [installed / "env/bin/sojourn", "demo", model], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    print(done.stderr, done.stdout, sep=os.linesep)
    assert "truth" in done.stdout
    assert "not converged" not in done.stderr
    assert (tmp_path / f"runs/demo-{model}/run/report.html").exists()
    assert set(installed.glob("env/**/*")) == before
