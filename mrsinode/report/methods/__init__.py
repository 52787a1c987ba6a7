"""The report's sections for what gadgets found. Each module has `panels(finding)`."""

from collections.abc import Iterable, Iterator
from importlib import import_module

from gadgets.chain.run import Finding
from mrsinode.report.panels import Panel


def drawn(findings: Iterable[Finding]) -> Iterator[Panel]:
    """A section is imported only when it is needed, as it brings its method's numerics with it."""
    for finding in findings:
        yield from import_module(f"{__name__}.{finding.section}").panels(finding)
