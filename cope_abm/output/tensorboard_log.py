"""TensorBoard logging."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import tomli_w
from torch.utils.tensorboard import SummaryWriter

from cope_abm.output.folder import record
from cope_abm.scenario import catalog
from cope_abm.scenario.spec import Part, Spec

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


@contextmanager
def open_board(folder: Path, first_step: int = 0) -> Iterator[SummaryWriter]:
    """A writer that hides whatever an interrupted run logged from `first_step` on."""
    writer = SummaryWriter(str(folder), purge_step=first_step)
    try:
        yield writer
    finally:
        writer.close()


def log_curves(writer: SummaryWriter, row: Mapping[str, float]) -> None:
    for name, tag in TAGS.items():
        if name in row:
            writer.add_scalar(tag, row[name], int(row["step"]))
    writer.flush()


def log_scenario(writer: SummaryWriter, spec: Spec, results: Mapping[str, Any], step: int) -> None:
    """The scenario as text and as hparams. Every run has the same keys, so that runs compare."""
    hparams = {
        **{key: label(getattr(spec, key)) for key in ("mechanism", "cost", "types", "signal")},
        **{key: getattr(spec, key) for key in ("agents", "seed", "risk_aversion")},
        "payment_floor": f"{0 - spec.deposit:g}" if spec.limited_liability else "none",
        "wrong_belief": "; ".join(label(part) for _, part in spec.belief if part) or "none",
        "population": " + ".join(
            f"{g.count or ''} {label(g.agent)}".strip() for g in spec.population
        ),
        "shared": all(
            spec.training.shared if g.shared is None else g.shared for g in spec.population
        ),
        "policies": ", ".join(catalog.short_name(part) for _, part in spec.policies),
        "steps": spec.training.steps,
    }
    metrics = {f"final/{k}": float("nan") if v is None else float(v) for k, v in results.items()}
    lines = tomli_w.dumps(record(spec)).splitlines()
    writer.add_text("scenario", "\n".join("    " + line for line in lines), step)
    writer.flush()  # the hparams open a newer event file, after which this one is not read on
    writer.add_hparams(hparams, metrics, run_name=".", global_step=step)


def label(part: Part) -> str:
    shown = {k: v for k, v in catalog.parameters(part).items() if k != "fit" and v is not False}
    inside = ", ".join(
        f"{k}={v:g}" if isinstance(v, float) else f"{k}={v}" for k, v in shown.items()
    )
    return catalog.short_name(part) + (f"({inside})" if inside else "")
