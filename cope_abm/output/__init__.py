"""Folders, checkpoints, TensorBoard, figures and reports."""
