"""A model that the user gives as a Python function."""
