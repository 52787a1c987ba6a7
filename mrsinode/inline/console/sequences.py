"""The Pulseq sequences that the operator has had written for a plan. They lie beside its table."""

from pathlib import Path
from time import time
from typing import Any, Literal

from pydantic import BaseModel, Field

from mrsinode.inline.stored import Stored
from protocols.disk import write_whole

ABOUT = ".about.json"


class Order(BaseModel):
    """Numbers are as typed, and an empty one takes the default of `mrsinode sequence`."""

    kind: Literal["fid", "press", "slaser"]
    te_ms: str = Field("", max_length=20)
    tr_ms: str = Field("", max_length=20)
    averages: str = Field("", max_length=20)
    voi_mm: str = Field("", max_length=60)
    trigger: bool = False


class About(Stored):
    name: str
    time: float
    te_ms: float
    tr_ms: float
    scan_time_s: float
    warnings: list[str]


def write_sequence(table: Path, order: Order, scanner: Path | None, planned: Path) -> dict[str, Any]:
    """A copy goes to `planned`, where the node finds it when the scan comes."""
    from mrsinode.sequencing.report import SAFETY, UNTRIED
    from mrsinode.sequencing.sequence import sequence

    typed = {name: value.strip() for name, value in order if isinstance(value, str) and value.strip()}
    made = sequence(typed.pop("kind"), encodes=table, scanner=scanner, trigger=order.trigger or None, **typed)
    write_whole(planned / made.name, made.text.encode(), sync=True)
    made.save(file := table.with_name(made.name), overwrite=True)
    figures = {name: getattr(made, name) for name in ("name", "te_ms", "tr_ms", "scan_time_s")}
    About(time=time(), warnings=[f"{UNTRIED}. {SAFETY}", *made.warnings], **figures).write(
        file.with_suffix(ABOUT)
    )
    return {"sequence": made.name}


def sequences_in(plan: Path) -> list[dict[str, Any]]:
    """Newest first."""
    found = filter(None, map(About.read, plan.glob(f"*{ABOUT}")))
    return [about.model_dump() for about in sorted(found, key=lambda about: -about.time)]
