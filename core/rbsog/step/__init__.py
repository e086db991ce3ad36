"""The order of work: the `driver` decides what has expired, and the `pipeline` evaluates."""
