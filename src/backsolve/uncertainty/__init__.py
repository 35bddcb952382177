"""What the data leave undetermined: a proper prior, and the linearized posterior."""
