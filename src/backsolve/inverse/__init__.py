"""The contracts between models and methods: a problem, its objective, and the result."""
