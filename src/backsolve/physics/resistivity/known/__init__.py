"""What is known of the ground apart from the survey: interfaces, borehole logs and regions."""
