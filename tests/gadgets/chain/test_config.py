import pytest

from gadgets.chain.config import Config, methods
from recon_core.errors import InputError


def settings_of(config, has_mask=False):
    return {gadget.name: settings for gadget, settings in config.stages(has_mask)[0]}


@pytest.mark.parametrize("method", methods())
def test_every_preset_holds_its_method(method):
    assert method in settings_of(Config().choosing(method))


def test_the_default_method_follows_the_mask():
    assert "csi" in settings_of(Config()) and "slam-star" in settings_of(Config(), has_mask=True)


def test_overrides_beat_the_file_and_a_gadget_beats_its_family():
    config = Config.parse('Method = "SLAM*"\n[Slam]\nThreshold = 0,05 # of the largest\nweighting = "NONE"\n')
    assert settings_of(config)["slam-star"].threshold == 0.05
    chosen = settings_of(config.setting({"slam-star.threshold": "0,1"}))["slam-star"]
    assert (chosen.threshold, chosen.weighting) == (0.1, "none")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[csi]\nfiltre = 'hann'", "Unknown setting csi.filtre"),
        ("[slam]\nthreshhold = 1", "Unknown setting slam.threshhold"),
        ("[csl]\nfilter = 'hann'", "no gadget 'csl'"),
        ("[csi]\nfilter = 'box'", "csi.filter should be 'none'"),
        ("[select]\ncentral = '0x4'", "sizes from 1"),
        ("[slam]\nthreshold = nan", "finite"),
        ("filter = 'hann'", "Unknown key"),
        ("version = 2", "Upgrade"),
        ("method = 'fft'", "no method"),
        ("gadgets = ['os:getcwd']", "not a gadget"),
        ("[csi", "not valid TOML"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        Config.parse(text).stages(has_mask=False)
