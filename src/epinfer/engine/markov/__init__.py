"""The exact likelihood of small groups whose stages are Markov, by filtering over the joint states of their members."""
