"""Runs a function of draws over many of them: chunks, cores, devices and clusters."""
