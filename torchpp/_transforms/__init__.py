"""A solve under `torch.func` or forward mode.

A solve branches on its data and runs autograd itself, and the transforms allow neither. So it becomes one
autograd function of the tensors that the problem holds or captures, inside which all tensors are ordinary.
"""
