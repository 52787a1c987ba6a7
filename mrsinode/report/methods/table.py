"""A section that is one table."""

from gadgets.chain.run import Tabulated
from mrsinode.report.panels import Panel, Table


def panels(found: Tabulated) -> list[Panel]:
    return [Panel(found.title, found.text, [Table(found.columns, found.rows)])]
