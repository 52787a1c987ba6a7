"""A section that is one table."""

from gadgets.chain.run import Tabulated
from mrsinode.report.panels import Panel, Table
from mrsinode.report.words import WITHIN, words


def panels(found: Tabulated) -> list[Panel]:
    rows = found.rows
    if found.keys_of:
        rows = [(words(key, WITHIN.get(found.keys_of, {})), *rest) for key, *rest in rows]
    return [Panel(found.title, found.text, [Table(found.columns, rows)])]
