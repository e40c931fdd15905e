"""Measures the time and memory of a command in a new process."""

import json
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cope_abm import InputError

ROOT = Path(__file__).resolve().parents[1]
GB = 1024.0
# A process inherits the peak memory of the one that starts it, so a small one does the starting.
LAUNCHER = """
import resource, subprocess, sys, time
started = time.perf_counter()
code = subprocess.call(sys.argv[1:])
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - started, used.ru_maxrss)
sys.exit(code)
"""


@dataclass(frozen=True)
class Measured:
    seconds: float
    megabytes: float  # the peak of the largest process
    output: str

    @property
    def result(self) -> Any:
        return json.loads(self.output)

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.megabytes:.0f} MB"


@dataclass(frozen=True)
class Code:
    """The code of this checkout. Each measurement is the median of `repeats`."""

    repeats: int

    def python(self, *arguments: object, exits: int = 0) -> Measured:
        tries = [self._once([*map(str, arguments)], exits) for _ in range(self.repeats)]
        return sorted(tries, key=lambda one: one.seconds)[self.repeats // 2]

    def command(self, *arguments: object, exits: int = 0, **settings: object) -> Measured:
        sets = [f"--set={key}={value}" for key, value in settings.items()]
        return self.python("-m", "cope_abm", *arguments, *sets, "--json", exits=exits)

    def warmed_up(self) -> "Code":
        """Compiled and read once, as after set-up, and known to be the tree that runs."""
        self._once(["-m", "compileall", "-q", str(ROOT / "cope_abm")], 0)
        found = self._once(["-c", "import cope_abm as c; c.Scenario(); print(c.__file__)"], 0)
        if not Path(found.output.strip()).is_relative_to(ROOT):
            raise InputError(f"Python imports {found.output.strip()} and not {ROOT}")
        return self

    def _once(self, arguments: list[str], exits: int) -> Measured:
        environment = os.environ | {"PYTHONPATH": str(ROOT)}
        with tempfile.TemporaryDirectory() as folder:
            line = [sys.executable, "-c", LAUNCHER, sys.executable, *arguments]
            done = subprocess.run(line, cwd=folder, env=environment, capture_output=True, text=True)
        *output, usage = done.stdout.splitlines()
        if done.returncode != exits:
            raise InputError(f"{' '.join(arguments)} failed:\n{done.stderr}")
        seconds, peak = map(float, usage.split())
        megabytes = peak / GB ** (1 + (sys.platform == "darwin"))
        return Measured(seconds, megabytes, "\n".join(output))
