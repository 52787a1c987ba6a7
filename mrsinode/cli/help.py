"""`--help` under plain headings. Each table gives the headings and their entries in the order shown."""

from collections.abc import Mapping
from typing import Any

from typer.core import TyperCommand, TyperGroup

Headings = Mapping[str, str]
MANY = 8  # options, from which on they are grouped
OTHER = "Other options"

COMMANDS = {
    "Try it": "demo simulate",
    "Reconstruct and fit files": "recon fit batch segment prior",
    "Inspect and convert files": "info convert check",
    "Plan a scan": "fslam sequence",
    "Reconstruct inline": "serve replay status resend",
    "Set up a scanner or Gadgetron": "stylesheet gadgetron",
}
READING = {"Reading the scan": "measurement seq encodes trajectory frequency-mhz nucleus dwell-us"}
SETTINGS = {"Further settings": "set config"}
USUAL = {
    "Results": "output overwrite anonymize json",
    "Running a study": "jobs scheduler",
    "The server": "to realtime timeout",
    "Comparing": "against",
    "Method": "method central ecc",
    "Masks and maps": "mask structures anatomy sens b0 t2star profile",
    "Scans in files of their own": "noise water reference",
    "Fitting": "fit basis macromolecules tissues",
    **READING,
    **SETTINGS,
}
OWN = {
    "fit": {
        "Results": "output overwrite",
        "The model": "fit basis macromolecules",
        "Concentrations": "water ecc tissues mask anatomy",
        "Reading the spectra": "conjugate frequency-mhz nucleus dwell-us",
        **SETTINGS,
    },
    "fslam": {
        "What to plan": "mask structures anatomy target encodes method",
        "The scan": "like seq matrix fov-mm nucleus tr-ms sens averages readouts",
        "The search": "trade-off max-noise min-recovery max-k weight free",
        "Results": "output overwrite sequence scanner",
    },
    "sequence": {
        "Results": "output overwrite",
        "Encoding": "encodes matrix sampling central averages",
        "Volume": "fov-mm voi-mm slab-mm",
        "Timing and readout": "nucleus te-ms tr-ms flip-deg samples bandwidth-hz dummies noise-readouts",
        "Water": "suppression-hz water water-central water-tr-ms",
        "RAPID-SI": "rapid rapid-order references",
        "Cardiac triggering": "trigger trigger-delay-ms",
        "The scanner": "scanner pulseq-format",
    },
    "serve": {
        "Results and how long they stay": "output keep-days keep-results-days keep-failed-days min-free-gb",
        "Listening for scans": "host port allow max-sessions timeout",
        "Reconstruction": "method seq set config",
        "Masks and maps": "masks mask any-exam anatomy sens b0",
        "Fitting": "fit basis macromolecules tissues",
        "Sending DICOM": "dicom-to calling-ae hold-unnamed",
        "Receiving DICOM": "dicom-port max-object-mb max-exam-mb",
        "Console and monitoring": "console console-host console-token-file scanner metrics-port",
    },
}


def _write(formatter: Any, rows: dict[str, tuple[str, str]], headings: Headings, rest: str) -> None:
    """Rows that no heading lists come last, so that none is lost. All sections share one column."""
    width = max((min(len(term), 26) for term, _ in rows.values()), default=0)
    rows = {name: (term.ljust(width), text) for name, (term, text) in rows.items()}
    sections = {
        heading: [rows.pop(name) for name in names.split() if name in rows]
        for heading, names in headings.items()
    }
    for heading, own in (sections | {rest: list(rows.values())}).items():
        if own:
            with formatter.section(heading):
                formatter.write_dl(own, col_max=width)


class Command(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        arguments, options = {}, {}
        for parameter in self.get_params(ctx):
            if row := parameter.get_help_record(ctx):
                if parameter.param_type_name == "argument":
                    arguments[parameter.opts[0]] = row
                else:
                    options[next(flag[2:] for flag in parameter.opts if flag.startswith("--"))] = row
        _write(formatter, arguments, {}, "Arguments")
        if len(options) < MANY:
            _write(formatter, options, {}, "Options")
        else:
            _write(formatter, options, OWN.get(self.name or "", USUAL), OTHER)


class Program(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        """Each with its whole first sentence."""
        rows = {name: (name, own.get_short_help_str(200)) for name, own in self.commands.items()}
        _write(formatter, rows, COMMANDS, "Other commands")
