"""Scenarios, run folders, TensorBoard, figures, stress tests, sweeps and live rounds."""
