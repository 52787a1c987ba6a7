"""Nested records, such as settings and prior knowledge, as tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from markupsafe import Markup

from mrsinode.report.words import WITHIN, words

MAX_LISTED = 64


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def text(value: Any, exact: bool = False) -> str:
    """Any value of a summary, for a table cell. Unless `exact`, numbers and lists are shortened."""
    value = _plain(value)
    if value is None:
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.10g}" if exact else f"{value:.6g}"
    if isinstance(value, Mapping):
        return "; ".join(f"{key}: {_inner(item, exact)}" for key, item in value.items()) or "–"
    if isinstance(value, list | tuple):
        shown = value if exact else value[:MAX_LISTED]
        rest = f", … ({len(value)} in all)" if len(shown) < len(value) else ""
        return (", ".join(_inner(item, exact) for item in shown) or "–") + rest
    return str(value)


def _inner(value: Any, exact: bool) -> str:
    nested = isinstance(_plain(value), list | tuple | Mapping)
    return f"({text(value, exact)})" if nested else text(value, exact)


def _items(value: Any) -> dict[Any, Any]:
    """The entries of a mapping, or the numbered ones of a list of mappings. Other values have none."""
    if isinstance(value, list | tuple) and any(isinstance(item, Mapping) for item in value):
        return dict(enumerate(value, 1))
    return dict(value) if isinstance(value, Mapping) else {}


def _renamed(values: Mapping[Any, Any], known: dict[str, str]) -> dict[str, Any]:
    """Two keys with the same words keep their own too, so that neither value is lost."""
    named: dict[str, Any] = {}
    for key, value in values.items():
        said = words(key, known)
        named[f"{said} ({key})" if said in named else said] = value
    return named


def _nested(value: Any, known: dict[str, str], names: bool = False) -> Any:
    """With `names`, the keys at this level are the user's names of peaks, and stay."""
    if isinstance(value, Mapping):
        inner = {key: _nested(item, known, key == "peaks" and not names) for key, item in value.items()}
        return inner if names else _renamed(inner, known)
    return [_nested(item, known) for item in value] if _items(value) else value


def _by_compartment(value: Any, names: Mapping[int, str]) -> Any:
    """A record of lists that go with its `labels`, as a row for each compartment in the order of `names`."""
    if not (isinstance(value, Mapping) and names and _plain(value.get("labels")) == sorted(names)):
        return value
    lists = {k: own for k, own in value.items() if isinstance(own, list) and len(own) == len(names)}
    places = {label: place for place, label in enumerate(sorted(names))}
    rows = {
        f"{name} (label {label})": {key: own[places[label]] for key, own in lists.items() if key != "labels"}
        for label, name in list(names.items())[:MAX_LISTED]
    }
    rest = {key: own for key, own in value.items() if key not in lists and key != "labels"}
    if len(rows) < len(names):
        rest["compartments_left_out_here"] = len(names) - len(rows)
    return rest | {"by_compartment": rows} if rest else rows


def worded(values: Mapping[str, Any], known: dict[str, str], names: Mapping[int, str]) -> dict[str, Any]:
    """A record of the summary with words for its keys, at every depth. `names` are those of the labels."""
    inner = {key: _nested(_by_compartment(own, names), WITHIN.get(key, {})) for key, own in values.items()}
    return _renamed(inner, known)


def _join(form: str, values: Any) -> Markup:
    return Markup().join(Markup(form).format(value) for value in values)


def _grid(rows: dict[Any, Any], exact: bool) -> Markup | None:
    """One row for each entry, where the entries are flat and mostly share their keys."""
    if len(rows) < 2 or not all(isinstance(row, Mapping) for row in rows.values()):
        return None
    keys = list(dict.fromkeys(key for row in rows.values() for key in row))
    cells = [cell for row in rows.values() for cell in row.values()]
    if 2 * len(cells) <= len(keys) * len(rows) or any(map(_items, cells)):
        return None
    body = (
        Markup("<th>{}</th>").format(name) + _join("<td>{}</td>", (text(row.get(k), exact) for k in keys))
        for name, row in rows.items()
    )
    return Markup('<div class="across"><table><thead><tr><th></th>{}</tr></thead>{}</table></div>').format(
        _join("<th>{}</th>", keys), _join("<tr>{}</tr>", body)
    )


def record(values: Any, exact: bool = False) -> Markup:
    """Plain values side by side, then each nested one under its name."""
    items = _items(values)
    if grid := _grid(items, exact):
        return grid
    pair, branch = Markup("<div><dt>{}</dt><dd>{}</dd></div>"), Markup('<h3>{}</h3><div class="in">{}</div>')
    plain = Markup().join(pair.format(k, text(v, exact)) for k, v in items.items() if not _items(v))
    nested = Markup().join(branch.format(k, record(v, exact)) for k, v in items.items() if _items(v))
    return (Markup("<dl>{}</dl>").format(plain) if plain else Markup()) + nested
