"""What runs at each step: OpenMM's call, the choice of a batch, and the engines."""
