"""A global B from samples: its estimation, its file, and the analysis with it."""
