"""Stays, spells and dated contacts: what is given of individuals through time, as transmission meets it."""
