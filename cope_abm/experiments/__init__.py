"""What users do with a scenario: run, audit, evaluate, stress and sweep it."""
