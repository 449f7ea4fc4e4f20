"""Sequential Monte Carlo for `cases`: particles that follow an outbreak from day to day."""
