"""Models of `cases` that are written with [stages], [seen] and [tests]."""
