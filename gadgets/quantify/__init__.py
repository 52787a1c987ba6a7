"""From spectra to metabolite levels."""
