"""`surveys`: which plants were diseased at each inspection."""
