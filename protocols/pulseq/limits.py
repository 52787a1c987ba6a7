"""What a scanner can do."""

import math
from dataclasses import dataclass

from recon_core.model.header import GAMMA_MHZ_PER_T, SIEMENS_3T

FILE_FORMATS = ("1.4", "1.5")
HEADROOM = 0.9999  # the file keeps six digits, and rounding must not pass a limit


@dataclass(frozen=True)
class Scanner:
    """The defaults are cautious for a clinical 3 T system. Gradient and slew bound the vector sum."""

    field_t: float = SIEMENS_3T
    max_gradient_mt_m: float = 24.0
    max_slew_t_m_s: float = 100.0
    max_b1_ut: float = 15.0
    rf_dead_time_us: int = 100
    rf_ringdown_us: int = 60
    adc_dead_time_us: int = 20
    gradient_raster_us: int = 10
    rf_raster_us: int = 1
    adc_raster_ns: int = 100
    max_adc_samples: int = 8192
    adc_samples_divisor: int = 4
    pulseq_format: str = "1.5"


@dataclass(frozen=True)
class Limits:
    """A scanner's limits for one nucleus, in Pulseq's units."""

    scanner: Scanner
    nucleus: str

    @property
    def gamma_hz_t(self) -> float:
        return GAMMA_MHZ_PER_T[self.nucleus] * 1e6

    @property
    def hz_per_ppm(self) -> float:
        return self.gamma_hz_t * self.scanner.field_t * 1e-6

    @property
    def gradient_hz_m(self) -> float:
        return HEADROOM * self.scanner.max_gradient_mt_m * 1e-3 * self.gamma_hz_t

    @property
    def slew_hz_m_us(self) -> float:
        return HEADROOM * self.scanner.max_slew_t_m_s * 1e-6 * self.gamma_hz_t

    @property
    def b1_hz(self) -> float:
        return HEADROOM * self.scanner.max_b1_ut * 1e-6 * self.gamma_hz_t

    @property
    def raster_us(self) -> int:
        """Of gradients and blocks."""
        return self.scanner.gradient_raster_us

    def up(self, time_us: float, rasters: int = 1) -> int:
        """The next multiple of so many rasters."""
        step = rasters * self.raster_us
        return math.ceil(time_us / step - 1e-9) * step

    def nearest(self, time_us: float, rasters: int = 1) -> int:
        step = rasters * self.raster_us
        return round(time_us / step) * step

    def ramp_us(self, gradient_hz_m: float) -> int:
        return self.up(gradient_hz_m / self.slew_hz_m_us)
