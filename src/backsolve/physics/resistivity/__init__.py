"""Direct-current resistivity."""
