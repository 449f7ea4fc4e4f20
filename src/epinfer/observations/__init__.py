"""What is seen of the hidden histories: one kind of observation in each file."""
