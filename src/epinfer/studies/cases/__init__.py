"""The `cases` study: who was detected when."""
