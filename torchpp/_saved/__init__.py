"""What a solve leaves on disk to be read again: checkpoints and solutions."""
