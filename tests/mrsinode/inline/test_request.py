import pytest

from gadgets.chain.config import Config
from mrsinode.inline.request import Request, is_gadgetron_link
from recon_core.errors import InputError

INNER = '<configuration><method>slam+carrier</method><set name="select.central" value="3x3"/></configuration>'
CHAIN = f"<configuration><stream><external><connect port='1'/>{INNER}</external></stream></configuration>"


def asked(*texts):
    request = Request(Config())
    for text in texts:
        request.take_text(text)
    return request.chosen(), request.options


@pytest.mark.parametrize(
    ("name", "method", "options"),
    [
        ("csi.xml", "csi", set()),
        ("default.xml", None, set()),
        ("spectroscopy+dicom", None, {"dicom"}),
        ("SLAM*+dicom", "slam-star", {"dicom"}),
        ("mrsinode_slam_star+running+carrier.xml", "slam-star", {"running", "carrier"}),
    ],
)
def test_names(name, method, options):
    assert asked(name) == (Config(method), options)


@pytest.mark.parametrize(
    "text",
    [
        INNER,
        CHAIN,
        INNER.replace("<set ", "<property "),
        'method = "slam+carrier"\n[select]\ncentral = "3x3"',
        '{"parameters": {"customconfig": "slam+carrier", "config": "csi", "select.central": "3x3"}}',
        '{"method": "slam", "carrier": true, "select": {"central": "3x3"}, "customconfig": ""}',
    ],
)
def test_every_form_says_the_same(text):
    assert asked("unheard-of", text) == (Config("slam", (), {"select": {"central": "3x3"}}), {"carrier"})


def test_only_the_inner_configuration_is_a_gadgetron_link():
    assert is_gadgetron_link(f'<?xml version="1.0"?>\n<!-- <stream> -->{INNER}')
    assert is_gadgetron_link("<configuration/>")
    assert not is_gadgetron_link(CHAIN)


@pytest.mark.parametrize(
    "text",
    [
        "chains/csi",
        'gadgets = ["layout", "mine:Gadget"]',
        '{"gadgets": ["mine:Gadget"]}',
        '{"fit.preset": "lines.toml"}',
        '[fit]\nbasis = "some/folder"',
        '<configuration><set name="fit.basis_file" value="x"/></configuration>',
    ],
)
def test_a_client_names_no_file_or_module(text):
    with pytest.raises(InputError, match="cannot name"):
        asked(text)
