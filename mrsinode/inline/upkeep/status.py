"""A node's figures, for `mrsinode status` and the metrics. They name no patient."""

from collections import Counter
from dataclasses import asdict
from itertools import islice
from pathlib import Path
from statistics import median
from typing import TYPE_CHECKING, Any, get_args

from mrsinode.inline.examination.inbox import Inbox
from mrsinode.inline.journal import Journal, Outcome
from mrsinode.inline.upkeep.health import diagnose, is_visitor, queue_of, waited_s
from mrsinode.inline.upkeep.ledger import Brief, Ledger
from mrsinode.inline.upkeep.locks import is_in_hand
from mrsinode.inline.upkeep.space import measure, published_limit

if TYPE_CHECKING:
    from mrsinode.inline.node import Node

SHOWN, TIMED = 5, 100  # the latest sessions that are listed, and that the latency is of
VISITOR = "This user may not write to the folder, so whether the node can was not tested."


class Monitor:
    """Of the node in `output`, whether or not one runs. `node` is given from within its process."""

    def __init__(self, output: Path, node: "Node | None" = None) -> None:
        self.output, self.node, self.journal = output, node, Journal(output)
        self.ledger = Ledger(self.journal)

    def status(self) -> dict[str, Any]:
        """The content of `status --json`. Times are in seconds since 1970."""
        output, node = self.output, self.node
        briefs, reasons = self.ledger.briefs(), diagnose(output, node)
        space = measure(output, node.settings.min_free_gb if node else published_limit(output))
        return {
            "format_version": 1,
            "healthy": not reasons,
            "reasons": [reason._asdict() for reason in reasons],
            "warnings": list(filter(None, [space.warning, VISITOR * (not node and is_visitor(output))])),
            "sessions": self._sessions(briefs),
            "latency": _latency(briefs),
            "queue": self._queue(briefs),
            "received": _received(Inbox(output)),
            "disk": asdict(space),
            "last_failure": _last_failure(briefs),
        }

    def _sessions(self, briefs: list[Brief]) -> dict[str, Any]:
        running = {b.name for b in briefs if b.outcome == "open" and is_in_hand(self.journal, b.name)}

        def state(brief: Brief) -> str:
            if brief.outcome != "open":
                return brief.outcome
            return "running" if brief.name in running or brief.source else "interrupted"

        counts = Counter(map(state, briefs))
        outcomes = [*(outcome for outcome in get_args(Outcome) if outcome != "open"), "interrupted"]
        return {
            "running": len(running),
            "total": len(briefs),
            "outcomes": {outcome: counts[outcome] for outcome in outcomes},
            "recent": [
                _public(brief) | {"outcome": state(brief), "ended": brief.ended or None}
                for brief in reversed(briefs[-SHOWN:])
            ],
        }

    def _queue(self, briefs: list[Brief]) -> dict[str, Any]:
        queue = queue_of(self.output, self.node)
        pending, held = queue.pending(), [brief.name for brief in briefs if brief.held]
        trouble = queue.trouble() if pending else None
        return {
            "pending": len(pending),
            "oldest_s": waited_s(pending),
            "rejected": len(queue.rejected()),
            "held": len(held),
            "held_names": held,
            "owed": sum(brief.owed for brief in briefs),
            "trouble": trouble._asdict() if trouble else None,
        }


def _public(brief: Brief) -> dict[str, Any]:
    return {key: value for key, value in asdict(brief).items() if key != "examination"}


def _received(inbox: Inbox) -> dict[str, Any]:
    refusals = inbox.refusals()
    return {
        "series": len(inbox.series()),
        "waiting": len(inbox.work()),
        "refused": refusals.count,
        "last_refusal": refusals.model_dump(include={"time", "sender", "reason"}) if refusals.count else None,
    }


def _latency(briefs: list[Brief]) -> dict[str, Any]:
    times = list(islice((b.latency_s for b in reversed(briefs) if b.latency_s is not None), TIMED))
    figures = (times[0], median(times), max(times)) if times else (None,) * 3
    return {"sessions": len(times)} | dict(zip(("last_s", "median_s", "worst_s"), figures, strict=True))


def _last_failure(briefs: list[Brief]) -> dict[str, Any] | None:
    failures = (brief for brief in briefs if brief.error or brief.trouble or brief.outcome == "failed")
    if not (last := max(failures, key=lambda brief: brief.ended or brief.began, default=None)):
        return None
    return {
        "name": last.name,
        "time": last.ended or last.began,
        "protocol": last.protocol,
        "client": last.client,
        "error": last.trouble or last.error,
    }
