"""Compartment means by SLAM, SLAM* and SLIM. The equations are in `recon_core.compartments`."""
