"""The bundled files that a user can copy out as a start."""

import inspect
import shlex
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from cope_abm.errors import InputError, require, suggest
from cope_abm.scenario import catalog
from cope_abm.scenario.loading import bundled_scenarios
from cope_abm.scenario.names import bundled_scripts

# How to try a copy. A name that several kinds share means the first of them.
USES = {
    "scenario": "cope-abm audit {file}",
    "script": "python {file} --help",
    "agent": "cope-abm stress cope --only {part}",
    "policy": "cope-abm run cope --set policies.effort={part}",
    "mechanism": "cope-abm audit {scenario} --set mechanism={part}",
}


@dataclass(frozen=True)
class Example:
    kind: str
    name: str
    source: Path
    defines: str = ""  # the class that a scenario names

    def copy(self, out: Path | None) -> Path:
        """Write the file, or into the folder, `out`. Nothing is overwritten."""
        file = out or Path()
        if file.is_dir() or not file.suffix:
            file /= self.source.name
        require(file.suffix == self.source.suffix, f"{file} must end in {self.source.suffix}")
        text = self.source.read_text("utf-8")
        file.parent.mkdir(parents=True, exist_ok=True)
        try:
            with file.open("x", encoding="utf-8") as copy:
                copy.write(text)
        except FileExistsError:
            raise InputError(f"{file} exists and stays as it is: choose another --out") from None
        return file

    def command(self, file: Path) -> str:
        """A command that uses the copy."""
        part = shlex.quote(f"{file.as_posix()}:{self.defines}")
        scenario = self.name if self.name in bundled_scenarios() else "cope"
        return USES[self.kind].format(file=shlex.quote(str(file)), part=part, scenario=scenario)


def examples() -> Iterator[Example]:
    for name, file in bundled_scenarios().items():
        yield Example("scenario", name, file)
    for name, file in bundled_scripts().items():
        yield Example("script", name.replace("_", "-"), file)
    for kind in ("agent", "policy", "mechanism"):
        for name in catalog.names(kind):
            maker = catalog.find(kind, name)
            file = Path(inspect.getfile(maker))
            if "from cope_abm." not in file.read_text("utf-8"):  # it uses the public API alone
                yield Example(kind, name, file, maker.__name__)


def matching(name: str, kind: str | None) -> list[Example]:
    """The examples called `name`, with or without its file's suffix. There is at least one."""
    require(kind in (None, *USES), f"unknown kind '{kind}'. {suggest(kind or '', USES)}")
    known = [one for one in examples() if kind in (None, one.kind)]
    wanted = name.replace("_", "-")
    if found := [one for one in known if wanted in (one.name, one.name + one.source.suffix)]:
        return found
    stem = wanted.removesuffix(".py")
    if kind in (None, "mechanism") and stem in catalog.names("mechanism"):
        offered = ", ".join(one.name for one in known if one.kind == "mechanism")
        raise InputError(
            f"the mechanism '{stem}' is built on the package's internals, so a copy would not "
            f"last. Subclass cope_abm.Cope or cope_abm.Mechanism, or copy one of: {offered}"
        )
    hint = suggest(wanted, {one.name for one in known})
    raise InputError(f"no bundled {kind or 'file'} is called '{name}'. {hint}")
