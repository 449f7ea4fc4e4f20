"""The compiled likelihood and samplers of `cases` in continuous time."""
