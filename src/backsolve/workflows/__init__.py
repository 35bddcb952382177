"""Whole jobs, from what a user has to what a user wants."""
