"""Small helpers that know nothing of graphical models. Every other folder may import them."""
