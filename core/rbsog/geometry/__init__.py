"""The cell and its images: reducing it, following atoms through it, and a slab's vacuum."""
