"""Closed bodies and the user's own meshes: recognizing rings of electrodes, meshing them, and their model."""
