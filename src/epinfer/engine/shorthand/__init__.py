"""Moves for the stages latent, infectious and notified, where every entry into the last is recorded exactly.

Such a history is a time of exposure and two periods, which its slot holds. That allows the samplers of Kypraios's
slides, with a rate or the infectious period integrated out, and the daily steps of SMC.
"""
