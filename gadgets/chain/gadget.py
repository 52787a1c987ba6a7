"""The gadget interface."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar

from pydantic import BaseModel, ConfigDict

from gadgets.chain.run import Run
from recon_core.model.kspace import Scan
from recon_core.model.readout import Readout
from recon_core.model.spectra import Spectra

Item = Readout | Scan | Spectra


class GadgetSettings(BaseModel):
    """The base of every gadget's settings, a pydantic model. Unknown keys are refused."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


class Gadget:
    """One stage of a chain. Readouts flow up to `collect`, a `Scan` to the method, then `Spectra`.

    Override the method for the kind of item that the stage works on; other kinds pass through.
    Raise `InputError` to refuse a scan.

    Attributes
    ----------
    name
        Its section in a config, and the GADGET of `--set GADGET.KEY=VALUE`.
    Settings
        A subclass of `GadgetSettings`, with a field for each key.
    settings
        The checked values of those keys.
    run
        The reconstruction in hand. It has `warn(text)`, the dictionaries `constants` and `quality`,
        which go into the summary and the report, and the `header`, whose `parameters` are the MRD user
        parameters.
    """

    name: ClassVar[str] = ""
    family: ClassVar[str] = ""  # a section of settings that it shares with related gadgets
    per_file: ClassVar[bool] = False  # it reads the header, so each separate reference file gets its own
    Settings: ClassVar[type[GadgetSettings]] = GadgetSettings

    def __init__(self, settings: Any, run: Run) -> None:
        self.settings, self.run = settings, run

    @classmethod
    def claims(cls, run: Run) -> bool:
        """For those in `registry.AUTOMATIC`: whether this scan needs it. It may amend `run.header`."""
        return False

    def on_readout(self, readout: Readout) -> Iterable[Item]:
        """Called for each readout, before `collect`. Return a list of what goes on: none, it, or several."""
        return (readout,)

    def on_scan(self, scan: Scan) -> Scan | Spectra:
        """Called once, after `collect`. Return the scan, or spectra if this is the method."""
        return scan

    def on_spectra(self, spectra: Spectra) -> Spectra:
        """Called once, after the method. Return the spectra, or a changed copy by `dataclasses.replace`."""
        return spectra

    def prepare(self, scan: Scan) -> Scan | None:
        """Work ahead on a guess of a live scan, without samples. Return it for the next gadget, or None."""
        return None

    def finish(self) -> Iterable[Item]:
        """The stream has ended: return what was held back."""
        return ()


class Collector(Gadget, ABC):
    """The stage at which readouts become a `Scan`. A live chain looks into it before the stream ends."""

    @abstractmethod
    def so_far(self, run: Run) -> Scan:
        """What has arrived, with any warnings going to `run`."""

    @abstractmethod
    def expected(self) -> Scan | None:
        """The scan as it will probably end, without samples. None unless that is news since the last call."""
