"""The compiled likelihood and Markov chains of `cases`, in continuous and in discrete time."""
