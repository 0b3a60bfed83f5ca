"""What ``solve`` needs of a method, and the full-pass methods, which are written once for every device."""
