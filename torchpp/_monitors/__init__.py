"""Callbacks that show a solve: TensorBoard, a progress bar, plots."""
