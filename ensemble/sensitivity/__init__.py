"""Designs and estimators. They see numbers only: no solver, file or figure."""
