"""The largest input that is taken. docs/limits.md lists the same figures."""

FILE_BYTES = 2**30
ELECTRODES = 20_000
COORDINATE = 1e9
