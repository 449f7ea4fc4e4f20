"""What follows from a posterior over who was infected when: forecasts, scenarios, sources and checks of fit."""
