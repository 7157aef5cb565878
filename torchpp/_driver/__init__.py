"""The one loop: choice of method, stopping, status and results."""
