"""TensorBoard logging."""

import io
import math
from collections.abc import Mapping
from pathlib import Path
from textwrap import indent
from typing import Any

import numpy as np
from PIL import Image
from torch.utils.tensorboard import SummaryWriter, summary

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


def open_board(folder: Path, first_step: int = 0) -> SummaryWriter:
    """A writer that hides whatever an interrupted run logged from `first_step` on."""
    return SummaryWriter(str(folder), purge_step=first_step)


def log_text(board: SummaryWriter, tag: str, text: str, step: int) -> None:
    """Indented, which in TensorBoard's Markdown keeps users' text as it is."""
    board.add_text(tag, indent(text.encode(errors="backslashreplace").decode(), "    "), step)


def log_image(board: SummaryWriter, tag: str, png: bytes, step: int = 0) -> None:
    board.add_image(tag, np.array(Image.open(io.BytesIO(png))), step, dataformats="HWC")


def log_curves(board: SummaryWriter, row: Mapping[str, float]) -> None:
    for name, tag in TAGS.items():
        if name in row:
            board.add_scalar(tag, row[name], int(row["step"]))
        if name in LOGARITHMS and row.get(name, 0) > 0:
            board.add_scalar(f"convergence_log10/{name}", math.log10(row[name]), int(row["step"]))
    board.flush()  # before a checkpoint says that this step is done


def log_hparams(
    board: SummaryWriter, settings: Mapping[str, Any], results: Mapping[str, Any], step: int
) -> None:
    """The scenario's `settings` beside its final `results`. Each number can be an axis."""
    metrics = {f"final/{k}": math.nan if v is None else float(v) for k, v in results.items()}
    # Mechanisms differ in their keys, and TensorBoard would show only those that the first run
    # declares. If no run declares any, it gathers the keys of all.
    _, *session = summary.hparams(_hparams(shareable(settings)), metrics)
    for content in session:
        board.file_writer.add_summary(content, step)  # type: ignore[attr-defined]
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
