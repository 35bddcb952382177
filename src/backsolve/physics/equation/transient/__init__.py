"""Equations that depend on time: marching, and its exact discrete adjoint."""
