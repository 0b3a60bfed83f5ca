"""``solve``: it chooses an optimizer, loops over its epochs, stops and reports."""
