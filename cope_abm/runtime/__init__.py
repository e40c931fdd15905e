"""Being a guest in the user's process: random generators, pickling and worker processes."""
