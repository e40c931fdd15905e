"""TensorBoard logging."""

import io
import math
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from PIL import Image
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

from cope_abm.output.privacy import shareable
from cope_abm.output.scenario_words import NO_PART_OF_THE_GAME
from cope_abm.scenario import catalog
from cope_abm.scenario.loading import parts
from cope_abm.scenario.names import is_empirical
from cope_abm.scenario.spec import leaves

TAGS = {
    "bid_error": "error/bid",
    "effort_error": "error/effort",
    "report_error": "error/report",
    "regret_mean": "regret/mean",
    "regret_max": "regret/max",
    "participation": "participation/accepted",
    "declined": "participation/declined",
    "agent_payoff": "payoff/agent",
    "principal_payoff": "payoff/principal",
    "network_profit": "payoff/network",
    "gain": "payoff/gain_over_truthful",
}
# TensorBoard's axes are linear by default, and there one large error flattens all the small ones.
# So these are logged as logarithms too, under a heading that sorts first.
LOGARITHMS = ("bid_error", "effort_error", "report_error", "regret_mean")
RGBA = 4  # TensorBoard's code for the colours of an image


class Board:
    """Writes each event to an event file at once.

    PyTorch's SummaryWriter would keep a thread, and a process with threads cannot fork workers.
    """

    def __init__(self, file: BinaryIO, first_step: int) -> None:
        self._records = RecordWriter(file)
        self._write(file_version="brain.Event:2")
        self._write(step=first_step, session_log=SessionLog(status=SessionLog.START))

    def add_scalar(self, tag: str, value: float, step: int) -> None:
        self.add(summary.scalar(tag, value), step)

    def add_text(self, tag: str, text: str, step: int) -> None:
        """Indented, which in TensorBoard's Markdown keeps users' text as it is."""
        lines = text.encode(errors="backslashreplace").decode().splitlines()
        self.add(summary.text(tag, "\n".join("    " + line for line in lines)), step)

    def add_image(self, tag: str, png: bytes, step: int = 0) -> None:
        width, height = Image.open(io.BytesIO(png)).size
        image = Summary.Image(width=width, height=height, colorspace=RGBA, encoded_image_string=png)
        self.add(Summary(value=[Summary.Value(tag=tag, image=image)]), step)

    def add(self, content: Summary, step: int) -> None:
        self._write(step=step, summary=content)

    def _write(self, **fields: Any) -> None:
        self._records.write(Event(wall_time=time.time(), **fields).SerializeToString())
        self._records.flush()


@contextmanager
def open_board(folder: Path, first_step: int = 0) -> Iterator[Board]:
    """A board that hides whatever an interrupted run logged from `first_step` on."""
    folder.mkdir(parents=True, exist_ok=True)
    # TensorBoard reads a folder's files in the order of their names.
    with (folder / f"events.out.tfevents.{time.time():.6f}.cope-abm").open("wb") as file:
        yield Board(file, first_step)


def log_curves(board: Board, row: Mapping[str, float]) -> None:
    for name, tag in TAGS.items():
        if name in row:
            board.add_scalar(tag, row[name], int(row["step"]))
        if name in LOGARITHMS and row.get(name, 0) > 0:
            board.add_scalar(f"convergence_log10/{name}", math.log10(row[name]), int(row["step"]))


def log_hparams(
    board: Board, settings: Mapping[str, Any], results: Mapping[str, Any], step: int
) -> None:
    """The scenario's `settings` beside its final `results`. Each number can be an axis."""
    metrics = {f"final/{k}": math.nan if v is None else float(v) for k, v in results.items()}
    # Mechanisms differ in their keys, and TensorBoard would show only those that the first run
    # declares. If no run declares any, it gathers the keys of all.
    _, *session = summary.hparams(_hparams(shareable(settings)), metrics)
    for content in session:
        board.add(content, step)
    for tag, value in metrics.items():
        board.add_scalar(tag, value, step)


def _hparams(settings: dict[str, Any]) -> dict[str, Any]:
    """Every key of the game and of training. A part's name stands under the part's own key."""
    for _, _, part in parts(settings):
        part["name"] = catalog.short_name(part)
        if is_empirical(part):
            del part["fit"]
    settings["enforced"] = ", ".join(settings["enforced"]) or "none"
    return {
        key.removesuffix(".name"): value if isinstance(value, int | float) else str(value)
        for key, value in leaves(settings)
        if key.partition(".")[0] not in NO_PART_OF_THE_GAME
    }
