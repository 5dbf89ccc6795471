"""Pure JAX maths. The last axis of every array runs over draws, which never affect each other."""
