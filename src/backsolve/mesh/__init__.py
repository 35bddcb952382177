"""Meshes, elements, and the spaces of functions on them."""
