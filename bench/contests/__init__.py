"""Each module here has a list CONTESTS, which bench/run.py finds."""
