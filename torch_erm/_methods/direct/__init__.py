"""Methods that factor one small matrix, and then solve for a whole path of penalties."""
