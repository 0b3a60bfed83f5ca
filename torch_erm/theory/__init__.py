"""What the theory says about a problem and a sampling: ESO values, safe steps and predicted gains."""
