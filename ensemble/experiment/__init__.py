"""Questions put to a model: single solves, whole studies, and their saved results."""
