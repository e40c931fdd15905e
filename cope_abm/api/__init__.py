"""`Scenario` and `Study`, through which Python programs use everything else."""
