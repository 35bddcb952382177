"""The stages of a resistivity job: its setting, its image, its polarization and its later dates."""
