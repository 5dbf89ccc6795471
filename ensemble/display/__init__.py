"""How a saved result is shown: its numbers, sentences, tables and figures."""
