"""Events as NumPy arrays, and the files that hold them."""
