"""Tables, figures and pages for people. They are made from saved tables, without JAX."""
