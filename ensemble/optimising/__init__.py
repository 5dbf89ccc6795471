"""The search for the best plan, over any solve."""
