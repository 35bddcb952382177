"""Electrical impedance tomography in a round tank."""
