"""Sphinx's settings. The pages are plain Markdown, so what only the site needs is added to them here."""

import inspect
import re

import mrsinode

project = "mrsinode"
release = mrsinode.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 4
smartquotes = False  # it would turn an option's two hyphens into a dash
default_role = "code"

autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
autodoc_class_signature = "separated"
autodoc_default_options = {"exclude-members": "__init__, __new__"}
autodoc_member_order = "bysource"
add_module_names = False
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"mrsinode {release}"
html_theme_options = {"light_css_variables": {"sidebar-item-spacing-vertical": "0.2rem"}}
html_static_path = ["site"]
html_css_files = ["manual.css"]
html_show_copyright = html_copy_source = html_use_index = False

# A class's other methods are internal.
PUBLIC_METHODS = {
    "Result": "warnings, summary, table, save",
    "Spectra": "times, fids, ppm",
    "Gadget": "on_readout, on_scan, on_spectra, finish",
    "Readout": "data, role",
    "Plan": "sequence, save",
    "PulseSequence": "k, te_ms, tr_ms, scan_time_s, save",
}


def table_rows(page: str) -> list[list[str]]:
    """The cells of the page's last table, without its head."""
    body = page.rpartition("|-|\n")[2].partition("\n\n")[0]
    return [row.strip("|").split("|") for row in body.splitlines()]


def navigation(front_page: str) -> str:
    """A group for each row of the front page's table."""
    groups = []
    for caption, links in table_rows(front_page):
        pages = [
            f"{title[0].upper()}{title[1:]} <{name}>".replace("\\", "")
            for title, name in re.findall(r"\[(.*?)]\((.*?)\.md\)", links)
        ]
        groups.append("\n".join(["```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```"]))
    return "\n\n".join(groups)


def described(thing: object, path: str) -> list[str]:
    """The directives for a class, or for a function and any class of ours that only it returns."""
    if inspect.isclass(thing):
        methods = PUBLIC_METHODS.get(thing.__name__)
        members = f"\n   :members: {methods}\n   :undoc-members:" if methods else ""
        return [f".. autoclass:: {path}{members}"]
    directives = [f".. autofunction:: {path}"]
    returned = inspect.signature(thing).return_annotation
    if (
        getattr(returned, "__module__", "").startswith("mrsinode.")
        and returned.__name__ not in mrsinode.__all__
    ):
        directives += described(returned, f"{returned.__module__}.{returned.__name__}")
    return directives


def reference(page: str) -> str:
    """A section of docstrings for each row of the reference's table."""
    sections = []
    for title, names, _ in table_rows(page):
        names = re.findall(r"`(\w+)`", names)
        directives = [own for name in names for own in described(getattr(mrsinode, name), f"mrsinode.{name}")]
        sections.append("\n\n".join([f"## {title}", "```{eval-rst}", *directives, "```"]))
    return "\n\n".join(sections)


def complete_page(app, name, source):
    if addition := {"index": navigation, "reference": reference}.get(name):
        source[0] += f"\n{addition(source[0])}\n"


def hide_callbacks(app, what, name, thing, options, signature, returned):
    return signature and re.sub(r"<function .*?>+", "...", signature), returned


def setup(app):
    app.connect("source-read", complete_page)
    app.connect("autodoc-process-signature", hide_callbacks)
