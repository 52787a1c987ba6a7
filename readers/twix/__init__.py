"""Siemens TWIX raw data: VB, VD/VE and XA."""
