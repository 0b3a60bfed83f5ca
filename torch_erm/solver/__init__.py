"""``solve``: it chooses a method, loops over its epochs, stops and reports."""
