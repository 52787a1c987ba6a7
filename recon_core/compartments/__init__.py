"""Compartment methods: SLAM, SLAM*, SLIM and the planning of their encodes."""
