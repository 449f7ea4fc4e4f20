"""Compiled samplers that know no epidemiology: walks of the parameters, and inference from simulators."""
