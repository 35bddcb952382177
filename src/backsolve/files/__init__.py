"""Survey formats, tables, case files and stored results."""
