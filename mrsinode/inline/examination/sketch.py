"""What the record knows of a scan: enough to tell which others it can serve, and which can serve it."""

from typing import Literal

import numpy as np
from pydantic import Field

from mrsinode.inline.stored import Stored
from recon_core.model.header import Header
from recon_core.model.readout import COUNTER, NOWHERE, Readout
from recon_core.parallel import serial_blas
from recon_core.spectral.glance import is_unsuppressed, noise_colour

# `fid` has no encoding, `grid` phase encodes, and `path` a k that moves. `header` has nothing but that.
Kind = Literal["header", "images", "noise", "reference", "water", "fid", "grid", "path"]
MaskSource = Literal["approved", "received", "stream", "file", "automatic"]
ENCODING = [COUNTER[name] for name in ("kspace_encode_step_1", "kspace_encode_step_2", "segment", "slice")]
EARLY_SAMPLES = 32
ALIKE = 0.5  # the weakest repeat over the strongest, below which some were suppressed
SAMPLE_BYTES = 4 << 20  # of signal, in which to look at the noise


class Sketch(Stored):
    name: str
    began: float
    kind: Kind
    whole: bool = False
    roles: list[str] = Field(default_factory=list)  # of its readouts
    measurement_id: str = ""
    noise_id: str = ""
    nucleus: str = "1H"
    coils: str = ""
    channels: int = 0
    noise_channels: list[int] = Field(default_factory=list)
    encoded: bool = False
    moving: bool = False
    placement: tuple[float, ...] = NOWHERE
    fov_mm: tuple[float, ...] = (0, 0, 0)
    voi_mm: tuple[float, ...] = (0, 0, 0)
    matrix: tuple[int, ...] = (1, 1, 1)
    slices: int = 1
    echo_time_ms: float | None = None

    method: str = ""  # that was asked for
    offered: dict[str, str] = Field(default_factory=dict)  # the scans found for it, even if useless
    volumes: dict[str, str] = Field(default_factory=dict)  # digests of those it brought or used
    mask_source: MaskSource | None = None
    streamed_mask: str = ""  # the digest of the mask in its stream, used or not
    noise_withheld: bool = False  # whether its noise scan came as a mere header, as behind NoiseAdjustGadget
    unnamed: bool = False  # whether its results name no patient
    identity: dict[str, str] = Field(default_factory=dict)  # the patient and study, if it brought images


class Survey:
    """Looks at each readout as it passes. With `samples` it keeps some, for `noise_colour`."""

    def __init__(self, header: Header, samples: bool = False) -> None:
        self.header = header
        self.roles: set[str] = set()
        self.noise_channels: set[int] = set()
        self.channels = self.slice = 0
        self.placement: tuple[float, ...] = NOWHERE  # of the first slice
        self.encoded = self.moving = False
        self._weakest: dict[object, float] = {}  # by encode
        self._strongest: tuple[float, object, np.ndarray, float] | None = None  # level, encode, FID, dwell
        self._is_water: bool | None = None  # whether that FID looks unsuppressed, once it has been asked
        self._samples: list[np.ndarray] = []
        self._room = SAMPLE_BYTES * samples

    def add(self, readout: Readout) -> None:
        if (role := readout.role) == "noise":
            self.noise_channels.add(readout.shape[0])
        if role in ("auxiliary", "navigator") or 0 in readout.shape:
            return
        self.roles.add(role)
        if role == "noise":
            return
        if not self.channels or readout.counters[COUNTER["slice"]] < self.slice:
            self.channels, self.placement = readout.shape[0], readout.placement
            self.slice = readout.counters[COUNTER["slice"]]
        if (k := readout.k) is None:
            self.encoded |= self.header.matrix != (1, 1, 1)
            self.moving |= bool(self.header.samples_per_echo or self.header.ring_interleaves.size)
        else:
            self.encoded = self.encoded or bool(k.any())
            self.moving = self.moving or bool((k != k[0]).any())
        if role == "signal":
            self._look_at(readout)

    def _look_at(self, readout: Readout) -> None:
        fid = readout.data[:, readout.discard[0] : readout.shape[1] - readout.discard[1]]
        if self._room > 0 and (not self._samples or fid.shape == self._samples[0].shape):
            self._samples.append(fid.copy())
            self._room -= fid.nbytes
        if self.header.nucleus != "1H" or self.moving:
            return
        encode = tuple(readout.counters[n] for n in ENCODING) if readout.k is None else readout.k[0].tobytes()
        level = float(np.abs(fid[:, :EARLY_SAMPLES]).max(initial=0))
        self._weakest[encode] = min(level, self._weakest.get(encode, level))
        if np.isfinite(level) and level > (self._strongest[0] if self._strongest else 0):
            self._strongest, self._is_water = (level, encode, fid.copy(), readout.dwell_s), None

    def noise_colour(self) -> float | None:
        return noise_colour(np.array(self._samples)) if self._samples and self.channels > 1 else None

    @serial_blas()
    def is_unsuppressed(self) -> bool:
        """Asking during the scan saves the time at its end."""
        if self._strongest is None or self.moving or "reference" in self.roles:
            return False
        level, encode, fid, dwell_s = self._strongest
        header = self.header
        usable = dwell_s > 0 and header.frequency_hz > 0 and np.isfinite(fid).all()
        if not (usable and self._weakest[encode] > ALIKE * level):
            return False
        if self._is_water is None:
            frequency = header.frequency_hz, header.centre_ppm
            self._is_water = is_unsuppressed(fid.astype(complex), dwell_s, *frequency)
        return self._is_water

    def _kind(self) -> Kind:
        if "signal" not in self.roles:
            kinds: tuple[Kind, ...] = ("water", "reference", "noise")
            return next((kind for kind in kinds if kind in self.roles), "header")
        if self.is_unsuppressed():
            return "water"
        return "path" if self.moving else "grid" if self.encoded else "fid"

    def sketch(self, name: str, began: float) -> Sketch:
        header = self.header
        return Sketch(
            name=name,
            began=began,
            kind=self._kind(),
            roles=sorted(self.roles),
            measurement_id=header.measurement_id,
            noise_id=header.noise_id,
            nucleus=header.nucleus,
            coils=header.coil_labels,
            channels=self.channels,
            noise_channels=sorted(self.noise_channels),
            encoded=self.encoded,
            moving=self.moving,
            placement=self.placement,
            fov_mm=header.fov_mm,
            voi_mm=tuple(header.voi_size_mm.tolist()),
            matrix=header.matrix,
            slices=header.slices,
            echo_time_ms=header.echo_time_ms,
        )
