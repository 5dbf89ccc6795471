"""The figures, as PNG and PDF."""
