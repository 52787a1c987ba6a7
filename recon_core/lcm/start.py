"""Where to start: the frequency, phase and width at which the main metabolites explain most of a spectrum."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from recon_core.lcm.model import Model
from recon_core.lcm.window import PIVOT_PPM

LANDMARKS = ("NAA", "Cr", "GPC", "mI", "Glu", "Lac")
IN_PLACE_OF = {"Cr": ("PCr",), "GPC": ("PCho", "Cho")}
WIDTHS_PPM = np.array([0.02, 0.05, 0.11])
SEARCH_PPM, USUAL_PPM = 0.45, 0.2  # how far the spectrum may be off, short of lipid from NAA; its SD
BROAD_PPM = 0.35  # features wider than this count for nothing
CLEAR_PPM = (0.9, 4.0)  # of water and its tails
PHASES = np.exp(-2j * np.pi * np.arange(8) / 8).astype(np.complex64)
RIVAL = 0.6  # of the best score, from which another frequency is tried too
NEIGHBOUR_PPM, STRANGER = 0.04, 0.02  # the SD between neighbours, and the chance that one tells nothing
TALLEST = 4.0  # the local power, over the median one, to which the spectrum is held down
LIPID_BELOW_PPM = 1.75  # where what is taller still is all but left out
MOST_STARTS = 3
EXPECTED = 0.5  # the surprise up to which an offset is always tried


@dataclass(frozen=True)
class Start:
    model: int
    offset_hz: float
    phase: float
    width_hz: float
    surprise: float  # −2 ln of the offset's prior probability, to add to χ²


class Starter:
    """`models` differ in the time of the first sample, where that is in doubt."""

    def __init__(self, models: Sequence[Model], landmarks: Sequence[str] = LANDMARKS) -> None:
        self.window = window = models[0].window
        names = models[0].basis.names
        found = (
            next((n for n in (name, *IN_PLACE_OF.get(name, ())) if n in names), None) for name in landmarks
        )
        rows = [names.index(name) for name in found if name] or list(range(len(names)))[:6]
        step_ppm = 1 / (2 * window.points * window.dwell_s * window.hz_per_ppm)
        reach = int(SEARCH_PPM / step_ppm)
        self.offsets_ppm = np.arange(-reach, reach + 1) * step_ppm
        low, high = (int((end - PIVOT_PPM) / step_ppm) for end in CLEAR_PPM)
        self.bins = np.arange(low - reach, high + reach + 1)
        self.firmness = np.where(PIVOT_PPM + self.bins * step_ppm < LIPID_BELOW_PPM, 1.0, 0.5)
        self.smoothing = BROAD_PPM / step_ppm / 2.355
        self.cases = [
            (number, width) for number in range(len(models)) for width in WIDTHS_PPM * window.hz_per_ppm
        ]
        fids = [models[n].usual(w)[rows] for n, w in self.cases]
        spectra = self._sharp(fft.fft(np.array(fids), 2 * window.coarse))[..., reach : len(self.bins) - reach]
        spectra *= _taper(spectra.shape[-1], int(self.smoothing))
        spectra -= spectra.mean(axis=-1, keepdims=True)
        self.size = fft.next_fast_len(len(self.bins))
        self.templates = fft.fft(spectra / np.linalg.norm(spectra, axis=-1, keepdims=True), self.size).conj()

    def _sharp(self, spectra: np.ndarray) -> np.ndarray:
        kept = spectra.take(self.bins, axis=-1, mode="wrap").astype(np.complex64)
        return kept - ndimage.gaussian_filter1d(kept, self.smoothing, mode="nearest", truncate=3)

    def scores(self, fid: np.ndarray) -> np.ndarray:
        """For each offset: the χ² explained, the best case and the best phase. The FID has unit noise."""
        points = self.window.points
        spectrum = self._sharp(fft.fft(fid[:points], 2 * points)) / np.sqrt(points)
        # Lipid may be a thousand times as tall as the metabolites, and must not outvote them.
        power = ndimage.gaussian_filter1d(np.abs(spectrum) ** 2, self.smoothing, mode="nearest", truncate=3)
        spectrum *= np.minimum(1, TALLEST * np.median(power) / power) ** self.firmness
        found = fft.ifft(fft.fft(spectrum, self.size) * self.templates)[..., : len(self.offsets_ppm)]
        upright = np.maximum(
            found.real[:, :, None] * PHASES.real[:, None] - found.imag[:, :, None] * PHASES.imag[:, None], 0
        )
        explained = np.einsum("clpo,clpo->cpo", upright, upright).reshape(-1, len(self.offsets_ppm))
        best = explained.argmax(axis=0)
        return np.array([explained.max(axis=0), *np.divmod(best, len(PHASES))])

    def priors(self, scores: np.ndarray, neighbours: Sequence[Sequence[int]] | None) -> np.ndarray:
        """The probability of each offset (FIDs, offsets): near zero, and near what the neighbours show."""
        usual = _normalised(np.exp(-0.5 * (self.offsets_ppm / USUAL_PPM) ** 2))
        if not neighbours:
            return np.broadcast_to(usual, scores.shape)
        # The score is no true likelihood, so it counts for no more than a clear but fallible vote.
        votes = _normalised(
            usual
            * np.exp(
                (scores - scores.max(axis=1, keepdims=True)) / (2 + 0.05 * scores.max(axis=1, keepdims=True))
            )
        )
        step_ppm = self.offsets_ppm[1] - self.offsets_ppm[0]
        near = ndimage.gaussian_filter1d(votes, NEIGHBOUR_PPM / step_ppm, axis=1, mode="constant")
        told = np.log((1 - STRANGER) * near / usual + STRANGER)
        pooled = np.array([told[list(own)].sum(axis=0) / max(len(own), 1) ** 0.5 for own in neighbours])
        return _normalised(usual * np.exp(pooled - pooled.max(axis=1, keepdims=True)))

    def starts(self, scores: np.ndarray, prior: np.ndarray) -> list[Start]:
        """The likeliest, and its rivals."""
        explained, surprise = scores[0], -2 * np.log(np.maximum(prior / prior.max(), 1e-12))
        merit = explained - surprise
        peaks = np.flatnonzero(merit == ndimage.maximum_filter1d(merit, 9, mode="nearest"))
        peaks = peaks[np.argsort(-merit[peaks])]
        chosen = [n for n in peaks if n == peaks[0] or merit[n] > RIVAL * merit[peaks[0]] > 0][:MOST_STARTS]
        if (surprise[chosen] > EXPECTED).all():  # a tall lipid line may have passed for a metabolite
            chosen.append(np.where(surprise < EXPECTED, merit, -np.inf).argmax())
        return [
            Start(
                self.cases[int(scores[1, n])][0],
                float(self.offsets_ppm[n] * self.window.hz_per_ppm),
                float(2 * np.pi * scores[2, n] / len(PHASES)),
                self.cases[int(scores[1, n])][1],
                float(surprise[n]),
            )
            for n in chosen
        ]


def _taper(points: int, edge: int) -> np.ndarray:
    return (
        np.sin(
            np.pi / 2 * np.clip(np.minimum(np.arange(points), np.arange(points)[::-1]) / max(edge, 1), 0, 1)
        )
        ** 2
    )


def _normalised(values: np.ndarray) -> np.ndarray:
    return values / values.sum(axis=-1, keepdims=True)
