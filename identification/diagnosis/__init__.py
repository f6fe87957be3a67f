"""Finding which equations are wrong, and short corrections for them."""
