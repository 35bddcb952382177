"""The survey formats. Each module has `recognizes` and `read`, which take a `Source`."""
