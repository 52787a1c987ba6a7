import io

import ismrmrd
import numpy as np
import pytest

from protocols.mrd import carrier
from protocols.mrd.carrier import carrier_image, unpack_carrier
from protocols.mrd.image import Image
from protocols.mrd.wire import Decoder, Id, encode
from recon_core.errors import InputError


@pytest.mark.parametrize("size", [0, 1, 8191, 8192, 8193, 100_001])
def test_bytes_survive_the_ismrmrd_package(size):
    content = np.random.default_rng(size).bytes(size)
    sent = b"".join(encode(Id.IMAGE, carrier_image("a <ü>.dcm", content, 7)))
    theirs, out = ismrmrd.Image.deserialize_from(io.BytesIO(sent[2:]).read), io.BytesIO()
    theirs.serialize_into(out.write)
    image = Decoder(io.BytesIO(sent[:2] + out.getvalue()).readinto).next().value
    assert image.series == 7
    assert unpack_carrier(image) == ("a <ü>.dcm", content)


def test_many_rows_spill_into_planes(monkeypatch):
    monkeypatch.setattr(carrier, "MAX_ROWS", 3)
    content = np.random.default_rng(0).bytes(7 * 8192 - 5)
    image = carrier_image("a", content, 1)
    assert image.data.shape == (1, 3, 3, 4096)
    assert unpack_carrier(image) == ("a", content)


def test_an_ordinary_image_is_no_carrier():
    assert unpack_carrier(Image(np.zeros((1, 1, 2, 2), "<u2"))) is None


@pytest.mark.parametrize(
    "meta",
    [{"CarrierBytes": ["9000"]}, {"CarrierBytes": ["-1"]}, {"CarrierBytes": []}, {"CarrierVersion": ["2"]}],
)
def test_an_altered_carrier_is_refused(meta):
    image = carrier_image("a", b"abc", 1)
    image.meta |= meta
    with pytest.raises(InputError, match="carrier image"):
        unpack_carrier(image)
