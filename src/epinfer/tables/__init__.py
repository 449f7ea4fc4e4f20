"""Tables as people save them, and the numbers and dates in them."""
