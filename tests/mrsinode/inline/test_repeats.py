from dataclasses import replace
from io import BytesIO
from types import SimpleNamespace

from pydicom import dcmread

from mrsinode.inline.journal import Entry
from mrsinode.inline.repeats import export_of
from tests.support.examination import patient
from tests.support.scans import run_chain


def test_every_object_says_that_it_is_a_repeat_and_that_its_mask_is_automatic():
    one = patient(1)
    run = run_chain(one.header(), one.readouts("signal", "water"), mask=replace(one.mask, automatic=(1,)))
    export = export_of(SimpleNamespace(run=run, spectra=run.spectra), Entry(name="b", began=0, source="a"))
    spectra = [dcmread(BytesIO(content)) for _, content in (*export.spectra(), *export.water())]
    images = [dcmread(BytesIO(content)) for _, content in (*export.images(), *export.segmentation())]
    assert spectra and images
    assert all(own.SeriesDescription.startswith("mrsinode repeat ") for own in (*spectra, *images))
    assert all("The mask is automatic" in own.ImageComments for own in spectra)
