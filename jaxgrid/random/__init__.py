"""Random bits, and draws made from them."""
