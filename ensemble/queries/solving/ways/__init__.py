"""The ways from draws to a solve's columns: by kernels alone, or by a search that calls some."""
