"""From a scan to spectra. Each gadget hands its scan to the numerics in `recon_core`."""
