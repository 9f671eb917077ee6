"""What both engines smooth with: kernels, nodes and interpolation."""
