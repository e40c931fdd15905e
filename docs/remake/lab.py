"""Runs the manual's commands as a reader would, and keeps what they write and print."""

import hashlib
import json
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from cope_abm import InputError
from cope_abm.runtime.workers import cores
from docs.remake.checkout import ROOT

PRINTED = "printed.txt"  # written last, so it marks a command as finished


class NotHere(Exception):
    """A result needs data that is no part of the project, and that was not given."""


@dataclass(frozen=True)
class Lab:
    """Each command gets a folder under `home`. One that has finished there is not run again."""

    home: Path
    data: Path | None = None

    def results(self, commands: Iterable[str]) -> list[dict[str, Any]]:
        """What each command of cope-abm prints with --json. They share the cores."""

        def result(command: str) -> dict[str, Any]:
            folder = self._finished("-m", "cope_abm", *shlex.split(command), "--json")
            found = json.loads((folder / PRINTED).read_text("utf-8"))
            return found | {"folder": folder / found.get("folder", "")}

        with ThreadPoolExecutor(cores()) as pool:
            return list(pool.map(result, commands))

    def script(self, command: str) -> Path:
        """The output folder of a bundled script, given with its options."""
        return self._finished("-m", "cope_abm", "script", *command.split(), "--out=out") / "out"

    def table(self, command: str, name: str) -> pd.DataFrame:
        return pd.read_csv(self.script(command) / f"{name}.csv")

    def program(self, file: str, *options: str) -> Path:
        """The working folder of a Python file of the checkout. `PRINTED` there is its output."""
        return self._finished(str(ROOT / file), *options)

    def outside_file(self, name: str) -> str:
        if self.data is None:
            raise NotHere(f"it needs {name}: give its folder as DATA=FOLDER")
        return (self.data / name).resolve().as_posix()

    def _finished(self, *arguments: str) -> Path:
        folder = self.home / hashlib.sha256(shlex.join(arguments).encode()).hexdigest()[:12]
        if not (folder / PRINTED).exists():
            shutil.rmtree(folder, ignore_errors=True)  # what an interrupted command has left
            folder.mkdir(parents=True)
            line = [sys.executable, *arguments]
            done = subprocess.run(line, cwd=folder, capture_output=True, encoding="utf-8")
            if done.returncode:
                raise InputError(f"{shlex.join(line)} failed:\n{done.stdout}{done.stderr}")
            (folder / "draft").write_text(done.stdout, "utf-8")
            (folder / "draft").rename(folder / PRINTED)
        return folder
