"""A finished scan reconstructed again, as a result of its own that shares the scan's spool."""

from time import time

from gadgets.chain.config import method_name
from mrsinode.inline.examination.gallery import Current, galleries
from mrsinode.inline.examination.record import Examination, with_key
from mrsinode.inline.examination.supply.files import mask_in_folder
from mrsinode.inline.filing import Filing, Finished
from mrsinode.inline.journal import Entry, new_name
from mrsinode.inline.plan import NEED_MASK
from mrsinode.inline.site import Site
from mrsinode.inline.upkeep.layout import SESSION, summary_of
from mrsinode.inline.upkeep.locks import holding
from mrsinode.results.dicom import DicomExport
from protocols.dicom.common import Study, text
from protocols.dicom.encoding import Attributes
from protocols.spool import SUFFIX
from recon_core.errors import InputError

TAKE_MASK = (*NEED_MASK, "spice", "sparse")
BUSY_S = 1.0  # how long to wait for a scan that the node is still saving


def order_repeat(site: Site, name: str, method: str | None) -> str:
    """Put it on the journal's list, and return its name."""
    if not (SESSION.fullmatch(name) and (asked := site.journal.read(name))):
        raise InputError(f"There is no scan named {name[:40]!r}.")
    source = asked.source or name
    with holding(site.journal, source, BUSY_S) as ours:  # which keeps retention from its spool
        if not ours or asked.outcome == "open":
            raise InputError(f"Scan {name} is not finished. Wait for its result.")
        if not (asked.has_result or (asked.outcome == "failed" and asked.readouts)):
            raise InputError(f"Session {name} has no spectra to reconstruct.")
        if not (site.spools / f"{source}{SUFFIX}").is_file():
            raise InputError(f"The raw data of scan {name} are no longer kept. See --keep-days.")
        filing = Filing(site, _entry(site, asked, method))
        try:
            if not filing.note():
                raise InputError("The journal cannot be written. Free some disk space.")
        finally:
            filing.release()
    return filing.entry.name


def _entry(site: Site, asked: Entry, method: str | None) -> Entry:
    examination = with_key(site.settings.output, asked.examination)
    chosen = method_name(method) if method else _usual_method(site, asked, examination)
    mask = examination and _present_mask(site, examination)
    in_folder = examination and mask_in_folder(site.settings.masks, examination.exam)
    if not (mask or in_folder) and (chosen in NEED_MASK or not method):
        raise InputError(f"The examination of scan {asked.name} has no mask. Approve or send one first.")
    volumes = {role: content for role, content in asked.volumes.items() if role not in ("mask", "anatomy")}
    if mask and not (in_folder and mask.source in ("stream", "file", "automatic")):
        volumes["mask"] = mask.digest
    return Entry(
        name=new_name(),
        began=time(),
        source=asked.source or asked.name,
        method=chosen,
        volumes=volumes,
        mask_source=mask.source if mask else None,
        **{key: getattr(asked, key) for key in ("client", "protocol", "examination", "config", "cause")},
    )


def _present_mask(site: Site, examination: Examination) -> Current | None:
    serving = galleries(examination, "mask" in site.automatic)
    chosen = [mask for gallery in serving if (mask := gallery.chosen())]
    return max(chosen, key=lambda mask: mask.time, default=None) or next(
        filter(None, (gallery.mask() for gallery in serving)), None
    )


def _usual_method(site: Site, asked: Entry, examination: Examination | None) -> str:
    """The one that was asked for, even if the scan then fell back to CSI."""
    scans = examination.scans() if examination else []
    own = asked.method or next((scan.method for scan in scans if scan.name == asked.name), "")
    lipid = summary_of(site.settings.output / asked.name).get("settings", {}).get("lipid", {})
    return own if own in TAKE_MASK or (own and lipid.get("enabled")) else "slam-star"


class RepeatStudy(Study):
    def modules(self, sop_class: str, series: str, instance: int) -> Attributes:
        attributes = super().modules(sop_class, series, instance)
        rest = attributes.SeriesDescription.removeprefix("mrsinode ")
        attributes.SeriesDescription = text(f"mrsinode repeat {self.now:%H:%M:%S}: {rest}")
        return attributes


def export_of(finished: Finished, entry: Entry) -> DicomExport:
    """The series of a repeat say that they are one, and when it was made."""
    export = DicomExport(finished.run, finished.spectra)
    if entry.source:
        export.study = RepeatStudy(finished.run.header, finished.run.checksum, export.study.remark)
    return export
