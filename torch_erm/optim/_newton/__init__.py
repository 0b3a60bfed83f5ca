"""Second-order steps, which ``solve`` takes where sampling one example at a time would be slow."""
