"""A user's own equation, with derivatives from its pointwise functions."""
