"""Compartment methods: SLAM, SLAM* and SLIM, with their masks and spatial response."""
