"""Measure the stored results, and check their samples: `make results` and `make check-results`."""
