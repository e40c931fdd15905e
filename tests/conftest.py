import json
import sys
from types import SimpleNamespace

import pytest
import torch
from hypothesis import HealthCheck, settings
from matplotlib.figure import Figure
from PIL import Image
from resume import pytest_addoption, pytest_configure, shared_folder  # noqa: F401

from cope_abm.cli import main
from cope_abm.runtime.workers import Workers, in_this_process

settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def no_workers(request, monkeypatch):
    """A worker takes seconds to start, so jobs stay here unless a test is marked `workers`."""
    if not request.node.get_closest_marker("workers"):
        monkeypatch.setattr(Workers, "_on_processes", staticmethod(in_this_process))


@pytest.fixture(autouse=True)
def blank_pictures(request, monkeypatch):
    """Laying a figure out takes up to a second. Long tests do it, and those marked `draws`."""
    if not any(map(request.node.get_closest_marker, ("draws", "slow"))):
        blank = Image.new("RGB", (1, 1))
        monkeypatch.setattr(Figure, "savefig", lambda _, file, **__: blank.save(file, "png"))


@pytest.fixture
def cli(monkeypatch, capsys):
    """Runs the command line in this process. A traceback would fail the test."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["cope-abm", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        out, err = capsys.readouterr()
        data = json.loads(out) if "--json" in arguments and out else None
        return SimpleNamespace(code=stop.value.code or 0, out=out, err=err, json=data)

    return run
