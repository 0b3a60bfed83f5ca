"""Lower bounds on the optimum. No other package makes one."""
