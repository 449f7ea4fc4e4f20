"""The hidden histories of an outbreak: their state, their likelihood, and moves.

The files here hold transmission, which is all that couples individuals, and the moves of the parameters. They know of
a history only when its owner was susceptible and when it was in each stage that infects. `histories` has the moves for
any graph of stages. `shorthand` has faster ones for the one course in which every infection ends in a detection.
"""
