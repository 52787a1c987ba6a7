"""Fits of real spectra, as the picture and table of docs/validation.md."""

import numpy as np
from matplotlib.figure import Figure

import mrsinode
from benchmarks.validation.common import DATA, PICTURES, print_table

SHOWN_PPM = {"1H": (4.3, 0.5), "31P": (12.0, -20.0)}
RATIOS = {"1H": ("NAA/Cr", "Cho/Cr"), "31P": ("PCr/ATP uncorrected", "PCr/ATP", "PCr/ATP hard-linked")}


def main() -> None:
    if not DATA.exists():
        print(f"\nThe real fits are left out: {DATA} is absent.")
        return
    philips = mrsinode.fit(DATA / "philips" / "press_act.sdat", water=DATA / "philips" / "press_ref.sdat")
    heart = mrsinode.recon(
        DATA / "cardiac-31p" / "csi.nii.gz", mask=DATA / "cardiac-31p" / "mask.nii.gz", fit="cardiac-31p"
    )
    cases = {
        "Philips PRESS": (philips, 0),
        "Siemens PRESS": (mrsinode.fit(DATA / "siemens" / "press-vd13.IMA"), 0),
        "Heart, SLAM*": (heart, 1),
        "Chest wall, SLAM*": (heart, 2),
    }
    figure, rows = Figure((11, 7), layout="constrained"), []
    for axes, (title, (result, index)) in zip(figure.subplots(2, 2).flat, cases.items(), strict=True):
        table = {row["metabolite"]: row for row in result.table if row.get("label", 0) == index}
        spectra, fit = result.spectra, result._run.fit
        assert fit
        anchor = fit.names.index("PCr" if spectra.nucleus == "31P" else "NAA")
        ppm, (high, low) = spectra.ppm(), SHOWN_PPM[spectra.nucleus]
        shown = (ppm > low) & (ppm < high)
        fids = np.array([spectra.fids[0, index], fit.model[0, index]]) * np.exp(-1j * fit.phase[0, index])
        delay_s = spectra.start_s + fit.columns["dead_time_ms"][0, index, 0] / 1e3
        turns = (ppm - fit.columns["shift_ppm"][0, index, anchor]) * spectra.frequency_hz * 1e-6 * delay_s
        data, model = (np.fft.fftshift(np.fft.fft(fids), axes=-1) * np.exp(-2j * np.pi * turns)).real[
            :, shown
        ]
        axes.plot(ppm[shown], data, "0.3", lw=0.7, label="data")
        axes.plot(ppm[shown], model, "C3", lw=1, label="fit")
        axes.plot(ppm[shown], data - model + data.min() - 0.2 * np.ptp(data), "C0", lw=0.7, label="residual")
        axes.set(title=title, xlim=(high, low), xlabel="ppm", yticks=[])
        for name in (*RATIOS[spectra.nucleus], *["NAA"] * ("concentration_mm" in table.get("NAA", ()))):
            row = table[name]
            value = f"{row['concentration_mm']:.1f} mM" if name == "NAA" else f"{row['amplitude']:.2f}"
            rows.append((title, name, value, f"{row['crlb_percent']:.1f}", row["flag"]))
    figure.axes[0].legend(frameon=False)
    figure.savefig(PICTURES / "fit-real.png", dpi=85)
    print_table("Fits of real spectra", ("Spectrum", "Row", "Value", "CRLB, %", "Flag"), rows)


if __name__ == "__main__":
    main()
