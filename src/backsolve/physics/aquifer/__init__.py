"""Pumping tests in a confined aquifer."""
